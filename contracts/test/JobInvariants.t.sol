// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../script/Vm.sol";
import {FineTuningServing as T} from "../src/FineTuningServing.sol";
import {Workshop} from "./Workshop.sol";

/// Many jobs move on, stall and fail in any order.
contract JobInvariantsTest is Workshop {
    struct Selectors {
        address target;
        bytes4[] selectors;
    }

    bytes32[] private ids;

    function targetContracts() public view returns (address[] memory targets) {
        targets = new address[](1);
        targets[0] = address(this);
    }

    function targetSelectors() public view returns (Selectors[] memory targets) {
        bytes4[] memory steps = new bytes4[](4);
        (steps[0], steps[1]) = (this.order.selector, this.advance.selector);
        (steps[2], steps[3]) = (this.giveUp.selector, this.wait.selector);
        targets = new Selectors[](1);
        targets[0] = Selectors({target: address(this), selectors: steps});
    }

    function order(uint8 fee, bool accepted) external {
        if (ledger.getLedger(alice).available < fee) return;
        if (accepted) ids.push(accept(orderOf(fee)));
        else orderOf(fee);
    }

    function advance(uint8 age, uint8 steps) external {
        for (uint256 i; ids.length != 0 && i <= steps % 3; ++i) {
            bytes32 id = ids[ids.length - 1 - age % 3 % ids.length];
            T.Job memory job = jobOf(id);
            if (job.stage >= T.Stage.Paid) return;
            if (VM.getBlockTimestamp() > job.due) tuning.expire(id);
            else if (job.stage == T.Stage.Running) deliver(id);
            else if (job.stage == T.Stage.Delivered) acknowledge(id);
            else release(id);
        }
    }

    function giveUp(uint8 seed) external {
        if (ids.length == 0 || jobOf(ids[seed % ids.length]).stage >= T.Stage.Paid) return;
        VM.prank(PROVIDER);
        tuning.fail(ids[seed % ids.length]);
    }

    function wait(uint32 time) external {
        pass(time % 2 days);
    }

    function invariant_theUserGetsAllButWhatWasEarnedOutAlone() public {
        uint256 snapshot = VM.snapshotState();
        pass(30 days);
        uint256 earned;
        VM.startPrank(alice);
        for (uint256 i; i < ids.length; ++i) {
            if (jobOf(ids[i]).stage < T.Stage.Paid) tuning.expire(ids[i]);
            T.Job memory job = jobOf(ids[i]);
            if (job.stage == T.Stage.Paid) earned += job.fee;
            if (job.stage == T.Stage.Abandoned) earned += job.fee / 10;
        }
        tuning.reclaim(PROVIDER, type(uint256).max);
        ledger.deleteLedger();
        VM.stopPrank();
        VM.assertEq(alice.balance, WEALTH - earned);
        VM.assertEq(tuning.earningsOf(PROVIDER), earned);
        VM.assertEq(address(tuning).balance, earned);
        VM.revertToState(snapshot);
    }
}
