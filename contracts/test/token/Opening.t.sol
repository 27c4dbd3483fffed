// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../../script/Vm.sol";
import {Grant} from "../../src/Messages.sol";
import {Authorization} from "../../src/token/ITokenLedger.sol";
import {TokenInference} from "../../src/token/TokenInference.sol";
import {TokenLedger} from "../../src/token/TokenLedger.sol";
import {TokenMarket} from "./TokenMarket.sol";

/// One signature opens a sub-account, and is of no use to whoever sees it on its way.
contract OpeningTest is TokenMarket {
    address private constant STRANGER = address(0xbad);
    string private constant INVALID = "FiatTokenV2: invalid signature";

    Grant private grant;
    Authorization private payment;
    bytes32 private nonce;

    function setUp() public {
        grant = grantOf(alice, 1e18);
        (payment, nonce) = paymentFor(ALICE_KEY, grant, 1e18);
    }

    function assertOpened() private view {
        VM.assertEq(ledger.getLedger(alice).total, 1e18);
        VM.assertEq(walletOf(alice), 4e18 - FEE);
        VM.assertEq(serving.earningsOf(PROVIDER), FEE);
        VM.assertEq(serving.acknowledgedSigner(alice, PROVIDER), SIGNER);
        VM.assertTrue(stateOf(grant).registered);
    }

    function test_aFeeBelowTheSmallestUnitIsBookedExactly() public {
        open(1e18);
        assertOpened();
        VM.assertEq(claim(grant, 0.74e12), 0.74e12);
        VM.prank(PROVIDER);
        serving.withdraw(payable(PROVIDER));
        VM.assertEq(walletOf(PROVIDER), FEE);
        VM.assertEq(serving.earningsOf(PROVIDER), 0.74e12);
        VM.assertEq(ledger.getLedger(alice).total, 1e18 - 0.74e12);
    }

    function test_nobodyCanSubmitItToTheToken() public {
        refusedWith("FiatTokenV2: caller must be the payee");
        usdc.receiveWithAuthorization(alice, address(ledger), 1.01e6, 0, payment.validBefore, nonce, payment.signature);
    }

    function test_itIsNoTransferAuthorization() public {
        refusedWith(INVALID);
        usdc.transferWithAuthorization(alice, address(ledger), 1.01e6, 0, payment.validBefore, nonce, payment.signature);
    }

    function test_noTermCanBeChanged() public {
        Grant[4] memory changed = [grant, grant, grant, grant];
        (changed[0].device, changed[1].provider) = (STRANGER, RELAYER);
        (changed[2].cap, changed[3].expiry) = (1, type(uint64).max);
        for (uint256 i; i < changed.length; ++i) {
            refusedWith(INVALID);
            inference.deposit(changed[i], SIGNER, FEE, payment);
        }
        refusedWith(INVALID);
        inference.deposit(grant, SIGNER, FEE - 1, payment);
        refusedWith(INVALID);
        inference.deposit(grant, address(0), FEE, payment);
    }

    function test_whoeverSubmitsItFirstOnlyPaysItsGas() public {
        VM.prank(STRANGER);
        inference.deposit(grant, SIGNER, FEE, payment);
        assertOpened();
        VM.assertEq(serving.earningsOf(STRANGER) + walletOf(STRANGER), 0);
    }

    function test_itWorksOnceAndVoidsOthersOfItsTurn() public {
        (Authorization memory other,) = paymentFor(ALICE_KEY, grant, 2e18);
        inference.deposit(grant, SIGNER, FEE, payment);
        for (uint256 i; i < 2; ++i) {
            VM.expectRevert(abi.encodeWithSelector(TokenInference.WrongTurn.selector, 1));
            inference.deposit(grant, SIGNER, FEE, i == 0 ? payment : other);
        }
        payment.turn = 1;
        refusedWith(INVALID);
        inference.deposit(grant, SIGNER, FEE, payment);
        VM.prank(address(ledger));
        refusedWith("FiatTokenV2: authorization is used or canceled");
        usdc.receiveWithAuthorization(alice, address(ledger), 1.01e6, 0, payment.validBefore, nonce, payment.signature);
    }

    function test_aHiddenGrantRisksNoMoreThanTheWalletShows() public {
        grant.cap += 1;
        (payment,) = paymentFor(ALICE_KEY, grant, 1e18);
        VM.expectRevert(abi.encodeWithSelector(TokenInference.CapAboveDeposit.selector));
        inference.deposit(grant, SIGNER, FEE, payment);
    }

    function test_aGrantOfAnotherEpochIsRefused() public {
        VM.prank(alice);
        serving.revokeAll(PROVIDER);
        VM.expectRevert(abi.encodeWithSelector(TokenInference.WrongEpoch.selector, 1));
        inference.deposit(grant, SIGNER, FEE, payment);
    }

    function test_aTopUpRegistersNoGrant() public {
        (grant.device, grant.cap) = (address(0), 0);
        (payment,) = paymentFor(ALICE_KEY, grant, 1e18);
        inference.deposit(grant, SIGNER, FEE, payment);
        VM.assertEq(serving.fundsOf(alice, PROVIDER).balance, 1e18);
        VM.assertTrue(!stateOf(grant).registered);
    }

    function test_nobodyElseTakesFromAWalletOrTheLedger() public {
        open(1e18);
        VM.startPrank(STRANGER);
        VM.expectRevert(abi.encodeWithSelector(TokenLedger.OnlyInference.selector));
        ledger.pull(alice, PROVIDER, payment, nonce);
        VM.expectRevert(abi.encodeWithSelector(TokenLedger.OnlyInference.selector));
        ledger.payBack(alice, 0);
        VM.expectRevert(abi.encodeWithSignature("Panic(uint256)", 0x11));
        ledger.payOut(STRANGER, UNIT);
        VM.expectRevert(abi.encodeWithSignature("Panic(uint256)", 0x11));
        ledger.giveBack(alice, 1);
        VM.expectRevert(abi.encodeWithSignature("OnlyLedger()"));
        inference.fundWith(STRANGER, PROVIDER, SIGNER, 1);
        VM.expectRevert(abi.encodeWithSelector(TokenLedger.WrongCode.selector));
        ledger.deployFineTuning(hex"00");
    }
}
