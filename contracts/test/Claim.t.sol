// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {VM} from "../script/Vm.sol";
import {InferenceServing} from "../src/InferenceServing.sol";
import {Ledger} from "../src/Ledger.sol";
import {Grant, Messages} from "../src/Messages.sol";
import {Market} from "./Market.sol";

contract ClaimTest is Market {
    uint256 private constant CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141;
    Grant private grant;

    function setUp() public {
        open(alice, 1000, 600);
        grant = grantOf(alice, 500);
    }

    function expectSkip(InferenceServing.Claim memory row, InferenceServing.Skip reason) private {
        VM.expectEmit();
        emit InferenceServing.ClaimSkipped(Messages.hashGrant(grant), 0, reason);
        VM.assertEq(claimAs(PROVIDER, row), 0);
    }

    function test_onlyTheRiseOfTheTotalIsPaid() public {
        VM.assertEq(claim(grant, 100), 100);
        expectSkip(rowOf(ALICE_KEY, grant, 100), InferenceServing.Skip.NothingDue);
        expectSkip(rowOf(ALICE_KEY, grant, 40), InferenceServing.Skip.NothingDue);
        InferenceServing.Claim memory row = rowOf(ALICE_KEY, grant, 130);
        row.grantSignature = "";
        VM.assertEq(claimAs(PROVIDER, row), 30);
        VM.prank(PROVIDER);
        serving.withdraw(payable(address(0xbeef)));
        VM.assertEq(address(0xbeef).balance, 130);
        VM.assertEq(serving.earningsOf(PROVIDER), 0);
    }

    function testFuzz_neverBeyondTotalCapOrBalance(uint16 cap, uint16 total, uint16 upTo) public {
        InferenceServing.Claim memory row = rowOf(ALICE_KEY, grantOf(alice, cap), total);
        row.upTo = upTo;
        VM.assertEq(claimAs(PROVIDER, row), upTo > total || upTo > cap ? 0 : Math.min(upTo, 600));
    }

    function test_anAlteredTotalOrCapIsSkipped() public {
        InferenceServing.Claim memory row = rowOf(ALICE_KEY, grant, 100);
        row.total = 200;
        expectSkip(row, InferenceServing.Skip.BadVoucher);
        row = rowOf(ALICE_KEY, grant, 100);
        row.cap = 501;
        VM.assertEq(claimAs(PROVIDER, row), 0);
    }

    function test_aGrantSignedByAnotherWalletIsSkipped() public {
        expectSkip(rowOf(0xb0b, grant, 100), InferenceServing.Skip.BadGrant);
    }

    function test_aMirroredSignatureIsSkipped() public {
        InferenceServing.Claim memory row = rowOf(ALICE_KEY, grant, 100);
        (uint8 v, bytes32 r, bytes32 s) = VM.sign(ALICE_KEY, digest(Messages.hashGrant(grant)));
        row.grantSignature = abi.encodePacked(r, CURVE_ORDER - uint256(s), 55 - v);
        expectSkip(row, InferenceServing.Skip.BadGrant);
    }

    function test_aZeroDeviceDoesNotMatchAFailedRecovery() public {
        grant.device = address(0);
        InferenceServing.Claim memory row = rowOf(ALICE_KEY, grant, 100);
        (row.r, row.vs) = (0, 0);
        expectSkip(row, InferenceServing.Skip.BadVoucher);
    }

    function test_aVoucherForAnotherProviderPaysNothing() public {
        serving.setSigner(SIGNER);
        VM.prank(alice);
        ledger.transfer(serving, address(this), 300, SIGNER);
        VM.assertEq(claimAs(address(this), rowOf(ALICE_KEY, grant, 100)), 0);
    }

    function test_aVoucherForAnotherChainPaysNothing() public {
        InferenceServing.Claim memory row = rowOf(ALICE_KEY, grant, 100);
        VM.chainId(5);
        expectSkip(row, InferenceServing.Skip.BadVoucher);
    }

    function test_aVoucherForAnotherContractPaysNothing() public {
        InferenceServing real = serving;
        serving = new Ledger(LOCK).INFERENCE();
        InferenceServing.Claim memory row = rowOf(ALICE_KEY, grant, 100);
        serving = real;
        expectSkip(row, InferenceServing.Skip.BadVoucher);
    }

    function test_aBadRowDoesNotBlockTheOthers() public {
        address bob = VM.addr(0xb0b);
        open(bob, 50, 50);
        InferenceServing.Claim[] memory rows = new InferenceServing.Claim[](4);
        rows[0] = rowOf(ALICE_KEY, grant, 100);
        rows[1] = rowOf(0xca7, grantOf(VM.addr(0xca7), 10), 10);
        rows[2] = rowOf(ALICE_KEY, grantOf(alice, 7), 7);
        rows[2].grantSignature = hex"00";
        rows[3] = rowOf(0xb0b, grantOf(bob, 500), 20);
        VM.prank(PROVIDER);
        VM.assertEq(serving.claim(rows), 120);
    }

    function expectWindowToCloseIn(uint256 time) private {
        pass(time - 1);
        VM.assertEq(claim(grant, 10), 10);
        pass(1);
        expectSkip(rowOf(ALICE_KEY, grant, 20), InferenceServing.Skip.ClaimWindowClosed);
    }

    function test_anExpiredGrantStaysClaimableForTheLockTime() public {
        expectWindowToCloseIn(30 days + LOCK);
    }

    function test_aRevokedGrantStaysClaimableForTheLockTime() public {
        VM.prank(alice);
        serving.revokeGrant(grant);
        pass(100);
        VM.startPrank(alice);
        serving.revokeGrant(grant);
        serving.revokeAll(PROVIDER);
        VM.stopPrank();
        expectWindowToCloseIn(LOCK - 100);
    }

    function test_revokeAllEndsGrantsThatTheChainNeverSaw() public {
        VM.prank(alice);
        serving.revokeAll(PROVIDER);
        VM.assertEq(stateOf(grant).revokedAt, VM.getBlockTimestamp());
        expectWindowToCloseIn(LOCK);
        grant.epoch = 1;
        VM.assertEq(claim(grant, 5), 5);
        grant.epoch = 2;
        expectSkip(rowOf(ALICE_KEY, grant, 5), InferenceServing.Skip.BadGrant);
    }

    function test_onlyTheUserRegistersOrRevokes() public {
        bytes memory refusal = abi.encodeWithSelector(InferenceServing.NotYourGrant.selector, alice);
        VM.expectRevert(refusal);
        serving.registerGrant(grant);
        VM.expectRevert(refusal);
        serving.revokeGrant(grant);
    }

    function test_aContractWalletRegistersItsGrant() public {
        open(address(this), 100, 100);
        grant = grantOf(address(this), 80);
        InferenceServing.Claim memory row = rowOf(1, grant, 30);
        row.grantSignature = "";
        expectSkip(row, InferenceServing.Skip.BadGrant);
        serving.registerGrant(grant);
        VM.assertEq(claimAs(PROVIDER, row), 30);
    }
}
