// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../script/Vm.sol";
import {Balances} from "../src/Balances.sol";
import {FineTuningCatalog} from "../src/FineTuningCatalog.sol";
import {FineTuningServing as T} from "../src/FineTuningServing.sol";
import {Order, Orders} from "../src/Orders.sol";
import {SubAccounts} from "../src/SubAccounts.sol";
import {Workshop} from "./Workshop.sol";

contract JobsTest is Workshop {
    function checkClosed(bytes32 id, T.Stage stage, uint256 earned) private view {
        VM.assertTrue(jobOf(id).stage == stage);
        VM.assertEq(tuning.earningsOf(PROVIDER), earned);
        VM.assertEq(ledger.getLedger(alice).available, WEALTH - earned);
        VM.assertEq(ledger.getLedger(alice).total, WEALTH - earned);
    }

    function refuses(address caller, bytes memory call, bytes memory reason) private {
        VM.prank(caller);
        (bool done, bytes memory said) = address(tuning).call(call);
        VM.assertTrue(!done);
        VM.assertEq(keccak256(said), keccak256(reason));
    }

    function refusesOrder(Order memory order, bytes memory reason) private {
        refuses(PROVIDER, abi.encodeCall(T.accept, (order, signed(ALICE_KEY, Orders.hashOrder(order)))), reason);
    }

    function stageError(T.Stage stage) private pure returns (bytes memory) {
        return abi.encodeWithSelector(T.WrongStage.selector, stage);
    }

    function bare(bytes4 selector) private pure returns (bytes memory) {
        return abi.encodePacked(selector);
    }

    function test_theProviderIsPaidOnlyWhenTheSecretIsReleased() public {
        bytes32 id = accept(orderOf(1000));
        deliver(id);
        acknowledge(id);
        VM.assertEq(tuning.earningsOf(PROVIDER), 0);
        release(id);
        checkClosed(id, T.Stage.Paid, 1000);
        VM.assertEq(jobOf(id).encryptedSecret.length, 129);
        refuses(PROVIDER, abi.encodeCall(T.fail, id), stageError(T.Stage.Paid));
        refuses(alice, abi.encodeCall(T.expire, id), stageError(T.Stage.Paid));
    }

    function test_aFailedJobRefundsEverything() public {
        bytes32 id = accept(orderOf(1000));
        refuses(alice, abi.encodeCall(T.fail, id), bare(T.NotYourJob.selector));
        VM.prank(PROVIDER);
        tuning.fail(id);
        checkClosed(id, T.Stage.Refunded, 0);
    }

    function test_aLateJobRefundsEverything() public {
        bytes32 id = accept(orderOf(1000));
        pass(2 days);
        refuses(alice, abi.encodeCall(T.expire, id), abi.encodeWithSelector(T.NotDue.selector, 1));
        pass(1);
        bytes memory signature = signed(SIGNER_KEY, Orders.hashDelivery(id, ROOT, SIZE));
        refuses(PROVIDER, abi.encodeCall(T.deliver, (id, ROOT, SIZE, signature)), bare(T.TooLate.selector));
        tuning.expire(id);
        checkClosed(id, T.Stage.Refunded, 0);
    }

    function test_aSecretNeverReleasedRefundsEverything() public {
        bytes32 id = accept(orderOf(1000));
        deliver(id);
        acknowledge(id);
        pass(LOCK + 1);
        bytes memory signature = signed(SIGNER_KEY, Orders.hashRelease(id, new bytes(129)));
        refuses(PROVIDER, abi.encodeCall(T.release, (id, new bytes(129), signature)), bare(T.TooLate.selector));
        tuning.expire(id);
        checkClosed(id, T.Stage.Refunded, 0);
    }

    function test_aDeliveryNeverAcknowledgedPaysTheShareListedBeforehand() public {
        bytes32 id = accept(orderOf(1009));
        FineTuningCatalog.Offer memory greedy = tuningOffer("tune");
        (greedy.share, greedy.collectTime) = (5000, 1 hours);
        VM.prank(PROVIDER);
        tuning.putService(greedy);
        deliver(id);
        pass(COLLECT);
        refuses(PROVIDER, abi.encodeCall(T.expire, id), abi.encodeWithSelector(T.NotDue.selector, 1));
        pass(1);
        tuning.expire(id);
        checkClosed(id, T.Stage.Abandoned, 100);
    }

    function test_aWithdrawnOrderIsRefundedAndVoid() public {
        Order memory order = orderOf(1000);
        refuses(PROVIDER, abi.encodeCall(T.withdrawOrder, order), bare(T.NotYourJob.selector));
        VM.prank(alice);
        tuning.withdrawOrder(order);
        checkClosed(Orders.hashOrder(order), T.Stage.Withdrawn, 0);
        orderOf(1000);
        refusesOrder(order, stageError(T.Stage.Withdrawn));
    }

    function test_anOrderIsTakenOnceAsSignedAndInTime() public {
        Order memory order = orderOf(1000);
        bytes memory signature = signed(ALICE_KEY, Orders.hashOrder(order));
        refuses(alice, abi.encodeCall(T.accept, (order, signature)), bare(T.NotYourJob.selector));
        order.fee = 1001;
        refuses(PROVIDER, abi.encodeCall(T.accept, (order, signature)), bare(T.BadSignature.selector));
        refusesOrder(order, abi.encodeWithSelector(T.FeeNotCovered.selector, 1000, 1001));
        (order.fee, order.share) = (500, 999);
        refusesOrder(order, bare(T.TermsChanged.selector));
        order.share = 1000;
        accept(order);
        refusesOrder(order, stageError(T.Stage.Running));
        order.nonce = 0;
        pass(15 minutes + 1);
        refusesOrder(order, bare(T.TooLate.selector));
    }

    function test_aChangedSignerNeedsANewAcknowledgement() public {
        Order memory order = orderOf(1000);
        VM.prank(PROVIDER);
        tuning.setSigner(SIGNER);
        bytes memory mismatch = abi.encodeWithSelector(SubAccounts.SignerMismatch.selector, SIGNER, order.signer);
        refusesOrder(order, mismatch);
        order.signer = SIGNER;
        refusesOrder(order, mismatch);
    }

    function test_eachStepNeedsItsPartyAndItsModel() public {
        bytes32 id = accept(orderOf(1000));
        bytes memory forged = signed(DEVICE_KEY, Orders.hashDelivery(id, ROOT, SIZE));
        refuses(PROVIDER, abi.encodeCall(T.deliver, (id, ROOT, SIZE, forged)), bare(T.BadSignature.selector));
        deliver(id);
        forged = signed(DEVICE_KEY, Orders.hashRelease(id, new bytes(129)));
        refuses(PROVIDER, abi.encodeCall(T.release, (id, new bytes(129), forged)), stageError(T.Stage.Delivered));
        refuses(PROVIDER, abi.encodeCall(T.acknowledge, (id, ROOT, SIZE)), bare(T.NotYourJob.selector));
        refuses(alice, abi.encodeCall(T.acknowledge, (id, ROOT, SIZE + 1)), bare(T.WrongModel.selector));
        refuses(alice, abi.encodeCall(T.acknowledge, (id, 0, SIZE)), bare(T.WrongModel.selector));
        acknowledge(id);
        refuses(PROVIDER, abi.encodeCall(T.release, (id, new bytes(129), forged)), bare(T.BadSignature.selector));
        refuses(PROVIDER, abi.encodeCall(T.release, (id, "", forged)), bare(T.WrongModel.selector));
    }

    function test_aLockedFeeCannotBeTakenOutAndKeepsTheLedgerOpen() public {
        accept(orderOf(1000));
        orderOf(300);
        VM.startPrank(alice);
        ledger.requestRetrieval(tuning, PROVIDER, type(uint256).max);
        pass(LOCK);
        ledger.retrieve(tuning, PROVIDER);
        tuning.reclaim(PROVIDER, type(uint256).max);
        VM.assertEq(ledger.getLedger(alice).available, WEALTH - 1000);
        VM.expectRevert(abi.encodeWithSelector(Balances.SubAccountNotEmpty.selector, PROVIDER, 1000));
        ledger.deleteLedger();
    }

    function test_anIdleJobBlocksNoOther() public {
        bytes32 idle = accept(orderOf(1000));
        deliver(idle);
        bytes32 id = accept(orderOf(2000));
        VM.prank(PROVIDER);
        tuning.removeService("tune");
        deliver(id);
        acknowledge(id);
        release(id);
        VM.assertEq(tuning.earningsOf(PROVIDER), 2000);
        VM.assertEq(tuning.lockedOf(alice, PROVIDER), 1000);
        VM.assertEq(tuning.jobsOf(alice, 1)[0], id);
    }

    function test_servicesAreListedInPagesWithinBounds() public {
        VM.startPrank(PROVIDER);
        tuning.setOccupied("tune", true);
        tuning.putService(tuningOffer("tune"));
        for (uint256 i; i < 30; ++i) {
            tuning.putService(tuningOffer(VM.toString(i)));
        }
        VM.stopPrank();
        (FineTuningCatalog.Service[] memory page, uint256 total) = tuning.listServices(address(0), 0, 99);
        VM.assertEq(page.length, 25);
        VM.assertEq(total, 31);
        VM.assertTrue(page[0].occupied && !page[1].occupied);
        VM.assertEq(page[0].offer.models[0].name, "base");

        FineTuningCatalog.Offer memory offer = tuningOffer("tune");
        bytes4 invalid = FineTuningCatalog.InvalidOffer.selector;
        offer.share = 5001;
        refuses(PROVIDER, abi.encodeCall(tuning.putService, offer), abi.encodeWithSelector(invalid, "share"));
        (offer.share, offer.collectTime) = (0, 1 hours - 1);
        refuses(PROVIDER, abi.encodeCall(tuning.putService, offer), abi.encodeWithSelector(invalid, "collectTime"));
    }
}
