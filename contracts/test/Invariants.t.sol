// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {VM} from "../script/Vm.sol";
import {InferenceServing} from "../src/InferenceServing.sol";
import {Funds} from "../src/IServing.sol";
import {Grant, Messages} from "../src/Messages.sol";
import {Market} from "./Market.sol";

/// Three users and two providers act in any order. The providers claim whatever they like.
contract InvariantsTest is Market {
    struct Selectors {
        address target;
        bytes4[] selectors;
    }

    uint256 private constant USERS = 3;
    uint128 private constant WEALTH = 1e6;
    address[2] private providers = [PROVIDER, address(0x9002)];
    Grant[] private grants;
    mapping(bytes32 id => uint256) private highestSigned;
    mapping(bytes32 id => uint256) private paidOn;
    mapping(address user => uint256) private paidBy;

    function setUp() public {
        VM.prank(providers[1]);
        serving.setSigner(SIGNER);
        for (uint256 i; i < USERS; ++i) {
            open(userAt(i), 5000, 2000);
            VM.deal(userAt(i), WEALTH - 5000);
        }
    }

    function targetContracts() public view returns (address[] memory targets) {
        targets = new address[](1);
        targets[0] = address(this);
    }

    function targetSelectors() public view returns (Selectors[] memory targets) {
        bytes4[] memory steps = new bytes4[](9);
        (steps[0], steps[1], steps[2]) = (this.deposit.selector, this.refund.selector, this.move.selector);
        (steps[3], steps[4], steps[5]) = (this.ask.selector, this.collect.selector, this.spend.selector);
        (steps[6], steps[7], steps[8]) = (this.revoke.selector, this.wait.selector, this.withdraw.selector);
        targets = new Selectors[](1);
        targets[0] = Selectors({target: address(this), selectors: steps});
    }

    function userAt(uint256 seed) private pure returns (address payable) {
        return payable(VM.addr(seed % USERS + 1));
    }

    function someOf(address user, uint256 seed) private view returns (uint128) {
        return SafeCast.toUint128(seed % (ledger.getLedger(user).available + 1));
    }

    function deposit(uint8 user, uint8 amount) external {
        VM.prank(userAt(user));
        ledger.deposit{value: amount}();
    }

    function refund(uint8 user, uint8 seed) external {
        uint128 amount = someOf(userAt(user), seed);
        VM.prank(userAt(user));
        ledger.refund(amount, userAt(user));
    }

    function move(uint8 user, uint8 provider, uint16 seed) external {
        uint128 amount = someOf(userAt(user), seed);
        VM.prank(userAt(user));
        ledger.transfer(serving, providers[provider % 2], amount, SIGNER);
    }

    function ask(uint8 user, uint8 provider, uint16 amount) external {
        if (serving.fundsOf(userAt(user), providers[provider % 2]).balance == 0) return;
        VM.prank(userAt(user));
        ledger.requestRetrieval(serving, providers[provider % 2], amount % 3000);
    }

    function collect(uint8 user, uint8 provider) external {
        Funds memory funds = serving.fundsOf(userAt(user), providers[provider % 2]);
        if (funds.pendingRefund == 0 || funds.unlockAt > VM.getBlockTimestamp()) return;
        VM.prank(userAt(user));
        ledger.retrieve(serving, providers[provider % 2]);
    }

    function spend(uint8 user, uint8 provider, uint16 total, uint16 upTo, bool forge) external {
        Grant memory grant = grantOf(userAt(user), 700);
        (grant.provider, grant.expiry) = (providers[provider % 2], 20 days);
        grant.epoch = serving.standingOf(grant.user, grant.provider, new Grant[](0)).epoch;
        bytes32 id = Messages.hashGrant(grant);
        grants.push(grant);
        InferenceServing.Claim memory row = rowOf(user % USERS + 1, grant, total % 1000);
        highestSigned[id] = Math.max(highestSigned[id], row.total);
        row.upTo = upTo % 1000;
        if (forge) row.total = row.upTo;
        uint256 paid = claimAs(grant.provider, row);
        paidOn[id] += paid;
        paidBy[grant.user] += paid;
    }

    function revoke(uint8 seed, bool all) external {
        if (grants.length == 0) return;
        Grant memory grant = grants[seed % grants.length];
        VM.prank(grant.user);
        if (all) serving.revokeAll(grant.provider);
        else serving.revokeGrant(grant);
    }

    function wait(uint32 time) external {
        pass(time % (2 * LOCK));
    }

    function withdraw(uint8 provider) external {
        VM.prank(providers[provider % 2]);
        serving.withdraw(payable(providers[provider % 2]));
    }

    function invariant_theContractsHoldWhatTheyOwe() public view {
        uint256 available;
        uint256 held = serving.earningsOf(providers[0]) + serving.earningsOf(providers[1]);
        for (uint256 i; i < USERS; ++i) {
            available += ledger.getLedger(userAt(i)).available;
            held += ledger.getLedger(userAt(i)).total - ledger.getLedger(userAt(i)).available;
        }
        VM.assertEq(address(ledger).balance, available);
        VM.assertEq(address(serving).balance, held);
    }

    function invariant_noClaimPassesAVoucherOrACap() public view {
        for (uint256 i; i < grants.length; ++i) {
            bytes32 id = Messages.hashGrant(grants[i]);
            VM.assertEq(stateOf(grants[i]).claimed, paidOn[id]);
            VM.assertLe(paidOn[id], highestSigned[id]);
            VM.assertLe(paidOn[id], grants[i].cap);
        }
    }

    function invariant_usersGetUnclaimedMoneyOutAlone() public {
        uint256 snapshot = VM.snapshotState();
        for (uint256 i; i < USERS; ++i) {
            VM.startPrank(userAt(i));
            for (uint256 p; p < 2; ++p) {
                if (serving.fundsOf(userAt(i), providers[p]).balance == 0) continue;
                ledger.requestRetrieval(serving, providers[p], type(uint256).max);
                pass(LOCK);
                ledger.retrieve(serving, providers[p]);
            }
            ledger.deleteLedger();
            VM.stopPrank();
            VM.assertEq(userAt(i).balance, WEALTH - paidBy[userAt(i)]);
        }
        VM.revertToState(snapshot);
    }
}
