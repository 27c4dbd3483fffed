// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Deploy} from "../script/Deploy.s.sol";
import {VM} from "../script/Vm.sol";
import {Balances} from "../src/Balances.sol";
import {ILedger} from "../src/IServing.sol";
import {Ledger} from "../src/Ledger.sol";
import {SubAccounts} from "../src/SubAccounts.sol";
import {Market} from "./Market.sol";

contract LaterServing is SubAccounts {
    constructor(ILedger ledger) SubAccounts(ledger, 1 hours) {}
}

contract Reentrant {
    Ledger private immutable LEDGER;
    bool public gotInTwice;

    constructor(Ledger ledger) payable {
        LEDGER = ledger;
        ledger.addLedger{value: msg.value}();
    }

    receive() external payable {
        try LEDGER.refund(1, payable(address(0x1234))) {
            gotInTwice = true;
        } catch {}
    }
}

contract LedgerTest is Market {
    function test_deployScriptWiresBothContracts() public {
        Ledger deployed = new Deploy().run();
        VM.assertEq(address(deployed.INFERENCE().LEDGER()), address(deployed));
        VM.assertEq(deployed.INFERENCE().LOCK_TIME(), 1 days);
    }

    function test_aLedgerOpensOnce() public {
        open(alice, 5, 0);
        VM.expectRevert(abi.encodeWithSelector(Balances.LedgerExists.selector, alice));
        VM.prank(alice);
        ledger.addLedger();
    }

    function test_anyoneDepositsToAnOpenLedgerOnly() public {
        VM.expectRevert(abi.encodeWithSelector(Balances.NoLedger.selector, alice));
        ledger.depositFor{value: 3}(alice);
        open(alice, 5, 0);
        ledger.depositFor{value: 3}(alice);
        VM.assertEq(ledger.getLedger(alice).available, 8);
    }

    function testFuzz_refundPaysExactlyAndNeverMore(uint96 deposit, uint96 amount) public {
        open(alice, deposit, 0);
        if (amount > deposit) {
            VM.expectRevert(abi.encodeWithSelector(Balances.InsufficientBalance.selector, deposit, amount));
        }
        VM.prank(alice);
        ledger.refund(amount, alice);
        VM.assertEq(alice.balance, amount > deposit ? 0 : amount);
        VM.assertEq(ledger.getLedger(alice).available, deposit - alice.balance);
    }

    function test_refundToZeroIsRefused() public {
        open(alice, 5, 0);
        VM.expectRevert(abi.encodeWithSelector(Balances.ZeroRecipient.selector));
        VM.prank(alice);
        ledger.refund(5, payable(0));
    }

    function test_reentryFindsTheBalanceAlreadyGone() public {
        open(alice, 100, 0);
        Reentrant thief = new Reentrant{value: 10}(ledger);
        VM.prank(address(thief));
        ledger.refund(10, payable(thief));
        VM.assertTrue(!thief.gotInTwice());
        VM.assertEq(address(ledger).balance, 100);
    }

    function test_statementListsEachSubAccountOnce() public {
        open(alice, 100, 30);
        VM.prank(alice);
        ledger.transfer(serving, PROVIDER, 5, address(0));
        Balances.Statement memory statement = ledger.getLedger(alice);
        VM.assertEq(statement.available, 65);
        VM.assertEq(statement.total, 100);
        VM.assertEq(statement.subAccounts.length, 1);
        VM.assertEq(statement.subAccounts[0].funds.balance, 35);
    }

    function test_transferToAnAddressThatIsNoProviderIsRefused() public {
        open(alice, 100, 0);
        VM.expectRevert(abi.encodeWithSelector(SubAccounts.UnknownProvider.selector, address(7)));
        VM.prank(alice);
        ledger.transfer(serving, address(7), 5, address(0));
    }

    function test_deleteWaitsForEmptySubAccounts() public {
        open(alice, 100, 30);
        VM.startPrank(alice);
        VM.expectRevert(abi.encodeWithSelector(Balances.SubAccountNotEmpty.selector, PROVIDER, 30));
        ledger.deleteLedger();
        ledger.requestRetrieval(serving, PROVIDER, 30);
        pass(LOCK);
        ledger.retrieve(serving, PROVIDER);
        ledger.deleteLedger();
        VM.stopPrank();
        VM.assertEq(alice.balance, 100);
        VM.assertTrue(!ledger.getLedger(alice).open);

        open(alice, 10, 4);
        VM.assertEq(ledger.getLedger(alice).total, 10);
    }

    function test_aServingContractDeployedLaterSharesTheLedger() public {
        LaterServing later = new LaterServing(ledger);
        VM.prank(PROVIDER);
        later.setSigner(SIGNER);
        open(alice, 100, 30);
        VM.startPrank(alice);
        ledger.transfer(later, PROVIDER, 20, SIGNER);
        VM.assertEq(ledger.getLedger(alice).total, 100);
        ledger.requestRetrieval(later, PROVIDER, 20);
        pass(1 hours);
        ledger.retrieve(later, PROVIDER);
        VM.assertEq(ledger.getLedger(alice).available, 70);
    }
}
