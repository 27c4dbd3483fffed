// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../../script/Vm.sol";
import {InferenceServing} from "../../src/InferenceServing.sol";
import {Steps} from "./Steps.sol";

/// What is proved of either ledger, for every value of the arguments. Each `check_X` has a `canary_X` that
/// takes the same steps and must fail, which shows that they reach the case that matters.
abstract contract Proofs is Steps {
    function trade(uint96 amount, uint96 claimed, uint96 asked, uint40 time) private {
        fund(amount, amount);
        ask(asked);
        claim(rowFor(claimed));
        VM.warp(time);
        retrieve();
    }

    function check_retrievalsConserveMoney(uint96 amount, uint96 claimed, uint96 asked, uint40 time) public {
        trade(amount, claimed, asked, time);
        assertConserved(amount);
    }

    function canary_retrievalsConserveMoney(uint96 amount, uint96 claimed, uint96 asked, uint40 time) public {
        trade(amount, claimed, asked, time);
        assert(serving.earningsOf(PROVIDER) == 0 || available() == 0);
    }

    function check_payoutsConserveMoney(uint96 amount, uint96 moved, uint96 claimed, uint96 refunded) public {
        payOut(amount, moved, claimed, refunded);
        assertConserved(amount);
    }

    function canary_payoutsConserveMoney(uint96 amount, uint96 moved, uint96 claimed, uint96 refunded) public {
        payOut(amount, moved, claimed, refunded);
        assert(walletOf(ALICE) == 0 || walletOf(PROVIDER) == 0);
    }

    function check_noClaimPassesALimit(uint96 amount, uint40 time, InferenceServing.Claim calldata row) public {
        fund(amount, amount);
        VM.warp(time);
        uint256 paid = claim(row);
        assert(paid <= row.total && paid <= row.cap && paid <= amount);
        assert(paid == 0 || (row.user == ALICE && time < uint256(row.expiry) + LOCK));
        assertConserved(amount);
    }

    function canary_noClaimPassesALimit(uint96 amount, uint40 time, InferenceServing.Claim calldata row) public {
        fund(amount, amount);
        VM.warp(time);
        assert(claim(row) == 0);
    }

    function check_aReplayPaysNothing(uint96 amount, InferenceServing.Claim calldata row) public {
        fund(amount, amount);
        assert(claim(row) <= row.upTo);
        assert(claim(row) == 0);
    }

    function canary_aReplayPaysNothing(uint96 amount, InferenceServing.Claim calldata row) public {
        fund(amount, amount);
        uint256 first = claim(row);
        assert(claim(row) == first);
    }

    function check_aUserCanLeaveAlone(uint96 amount, uint96 claimed) public {
        uint256 paid = leaveAlone(amount, claimed);
        assert(walletOf(ALICE) == amount - paid);
    }

    function canary_aUserCanLeaveAlone(uint96 amount, uint96 claimed) public {
        assert(leaveAlone(amount, claimed) == 0 || walletOf(ALICE) == 0);
    }
}
