// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../script/Vm.sol";
import {SubAccounts} from "../src/SubAccounts.sol";
import {Market} from "./Market.sol";

contract RetrievalTest is Market {
    function setUp() public {
        open(alice, 100, 60);
    }

    function request(uint256 amount) private {
        VM.prank(alice);
        ledger.requestRetrieval(serving, PROVIDER, amount);
    }

    function retrieve() private {
        VM.prank(alice);
        ledger.retrieve(serving, PROVIDER);
    }

    function test_aWithdrawalCannotBeatTheClaim() public {
        request(type(uint256).max);
        pass(LOCK - 1);
        VM.expectRevert(abi.encodeWithSelector(SubAccounts.StillLocked.selector, 1));
        retrieve();
        VM.assertEq(claim(grantOf(alice, 50), 25), 25);
        pass(1);
        retrieve();
        VM.assertEq(ledger.getLedger(alice).available, 75);
    }

    function test_aTopUpDoesNotLeaveWithAnUnlockedRefund() public {
        request(60);
        claim(grantOf(alice, 50), 25);
        pass(LOCK);
        VM.prank(alice);
        ledger.transfer(serving, PROVIDER, 20, address(0));
        VM.assertEq(serving.fundsOf(alice, PROVIDER).pendingRefund, 35);
        retrieve();
        VM.assertEq(serving.fundsOf(alice, PROVIDER).balance, 20);
    }

    function test_raisingARequestRestartsTheLock() public {
        request(1);
        pass(LOCK);
        request(60);
        VM.expectRevert(abi.encodeWithSelector(SubAccounts.StillLocked.selector, LOCK));
        retrieve();
    }

    function test_zeroCancelsARequest() public {
        request(60);
        request(0);
        pass(LOCK);
        VM.expectRevert(abi.encodeWithSelector(SubAccounts.NothingToRetrieve.selector, PROVIDER));
        retrieve();
    }

    function test_onlyTheLedgerMovesASubAccount() public {
        bytes memory refusal = abi.encodeWithSelector(SubAccounts.OnlyLedger.selector);
        VM.expectRevert(refusal);
        serving.requestRetrieval(alice, PROVIDER, 1);
        VM.expectRevert(refusal);
        serving.retrieve(alice, PROVIDER);
        VM.expectRevert(refusal);
        serving.fund(alice, PROVIDER, SIGNER);
    }
}
