// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../../script/Vm.sol";
import {InferenceServing} from "../../src/InferenceServing.sol";
import {Grant} from "../../src/Messages.sol";
import {SubAccounts} from "../../src/SubAccounts.sol";
import {Authorization} from "../../src/token/ITokenLedger.sol";
import {TokenInference} from "../../src/token/TokenInference.sol";
import {TokenMarket} from "./TokenMarket.sol";

/// Leaving with no gas, with the provider's help or without it.
contract LeavingTest is TokenMarket {
    uint128 private constant OWED = 0.25e18 + 1;

    Grant private grant;

    function setUp() public {
        grant = open(1e18);
    }

    function test_aReleaseClaimsAndPaysTheRestAtOnce() public {
        InferenceServing.Claim[] memory rows = new InferenceServing.Claim[](1);
        rows[0] = rowOf(ALICE_KEY, grant, OWED);
        release(ALICE_KEY, PROVIDER, rows);
        VM.assertEq(serving.earningsOf(PROVIDER), OWED + 2 * FEE);
        VM.assertEq(walletOf(alice), 4.75e18 - UNIT - 2 * FEE);
        VM.assertEq(ledger.getLedger(alice).total, UNIT - 1);
    }

    function test_aWalletThatIsEmptyPaysForItsReleaseFromTheRefund() public {
        open(4e18 - 2 * FEE);
        VM.assertEq(walletOf(alice), 0);
        release(ALICE_KEY, PROVIDER, new InferenceServing.Claim[](0));
        VM.assertEq(walletOf(alice), 5e18 - 3 * FEE);
    }

    function test_oldVouchersPayNothingAfterAReleaseAndAReturn() public {
        VM.prank(alice);
        serving.revokeAll(PROVIDER);
        Grant memory later = open(1e18);
        release(ALICE_KEY, PROVIDER, new InferenceServing.Claim[](0));
        Grant memory fresh = open(1e18);
        VM.assertEq(claim(grant, OWED) + claim(later, OWED), 0);
        VM.assertEq(claim(fresh, OWED), OWED);
    }

    function test_anExitGivesTheProviderTheLockTimeAndThenNeedsNothingFromIt() public {
        exit(ALICE_KEY, TokenInference.Step.RequestExit, PROVIDER);
        VM.assertEq(serving.fundsOf(alice, PROVIDER).pendingRefund, 1e18);
        pass(LOCK - 1);
        VM.assertEq(claim(grant, 0.25e18), 0.25e18);
        Authorization memory fee = feeFor(ALICE_KEY, TokenInference.Step.FinishExit, PROVIDER, RELAYER);
        VM.prank(RELAYER);
        VM.expectRevert(abi.encodeWithSelector(SubAccounts.StillLocked.selector, 1));
        inference.finishExit(alice, PROVIDER, fee);
        pass(1);
        exit(ALICE_KEY, TokenInference.Step.FinishExit, PROVIDER);
        VM.assertEq(walletOf(alice), 4.75e18 - 3 * FEE);
        VM.assertEq(serving.earningsOf(RELAYER), 2 * FEE);

        open(1e18);
        VM.assertEq(claim(grant, 1e18), 0);
    }

    function test_onlyTheChosenRelayerTakesOnlyTheChosenStep() public {
        Authorization memory fee = feeFor(ALICE_KEY, TokenInference.Step.RequestExit, PROVIDER, PROVIDER);
        refusedWith("FiatTokenV2: invalid signature");
        inference.requestExit(alice, PROVIDER, fee);
        VM.prank(PROVIDER);
        refusedWith("FiatTokenV2: invalid signature");
        inference.release(alice, new InferenceServing.Claim[](0), fee);
    }

    function test_aUserCannotReleaseItselfAheadOfTheClaim() public {
        Authorization memory fee = feeFor(ALICE_KEY, TokenInference.Step.Release, PROVIDER, alice);
        VM.prank(alice);
        VM.expectRevert(abi.encodeWithSelector(TokenInference.WrongTurn.selector, 0));
        inference.release(alice, new InferenceServing.Claim[](0), fee);
        release(ALICE_KEY, alice, new InferenceServing.Claim[](0));
        VM.assertEq(claim(grant, 1e18), 1e18);
    }

    function test_fractionsOfAUnitAddUpAndSurviveADeletion() public {
        claim(grant, UNIT / 2);
        release(ALICE_KEY, PROVIDER, new InferenceServing.Claim[](0));
        VM.prank(alice);
        ledger.deleteLedger();
        claim(open(1e18), UNIT / 2);
        release(ALICE_KEY, PROVIDER, new InferenceServing.Claim[](0));
        VM.assertEq(walletOf(alice), 5e18 - 4 * FEE - UNIT);
        VM.assertEq(ledger.getLedger(alice).total, 0);
    }
}
