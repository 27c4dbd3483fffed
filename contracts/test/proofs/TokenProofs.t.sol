// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../../script/Vm.sol";
import {Proofs} from "./Proofs.sol";
import {TokenSteps} from "./TokenSteps.sol";

/// With 18 decimals nothing is rounded, so the solver can cover every amount.
contract TokenProofs is Proofs, TokenSteps {
    function setUp() public {
        deployWith(18);
    }

    function check_anAuthorizationWorksOnce(uint96 value, uint96 fee, uint64 turn) public {
        VM.assume(deposit(value, fee, turn));
        assertConserved(value);
        assert(serving.earningsOf(PROVIDER) == fee);
        assert(!deposit(value, fee, turn));
    }

    function canary_anAuthorizationWorksOnce(uint96 value, uint96 fee, uint64 turn) public {
        VM.assume(deposit(value, fee, turn));
        assert(!deposit(value, fee, turn + 1));
    }

    function check_aReleaseConservesMoney(uint96 value, uint96 claimed, uint96 fee) public {
        VM.assume(release(value, claimed, fee));
        assertConserved(value);
        assert(balance() == 0 && available() == 0);
    }

    function canary_aReleaseConservesMoney(uint96 value, uint96 claimed, uint96 fee) public {
        VM.assume(release(value, claimed, fee));
        assert(fee == 0 || serving.earningsOf(PROVIDER) == fee || walletOf(ALICE) == 0);
    }

    function check_aUserCanLeaveThroughAnyRelayer(uint96 value, uint96 claimed) public {
        uint256 paid = exit(value, claimed);
        assert(walletOf(ALICE) == value - paid);
    }

    function canary_aUserCanLeaveThroughAnyRelayer(uint96 value, uint96 claimed) public {
        assert(exit(value, claimed) == 0 || walletOf(ALICE) == 0);
    }
}

/// Division is too hard for the solver at full width. So a unit is 10 here, and every amount is below 256.
contract RoundingProofs is TokenSteps {
    function setUp() public {
        deployWith(17);
    }

    function check_roundingConservesMoney(uint8 claimed, uint8 refunded) public {
        payOut(250, 130, claimed, refunded);
        assertConserved(250);
    }

    function canary_roundingConservesMoney(uint8 claimed, uint8 refunded) public {
        payOut(250, 130, claimed, refunded);
        assert(walletOf(PROVIDER) == 0 || serving.earningsOf(PROVIDER) == 0);
    }

    function check_leavingKeepsBackLessThanAUnit(uint8 claimed) public {
        uint256 paid = leaveAlone(250, claimed);
        assert(walletOf(ALICE) + available() == 250 - paid && available() < unit);
    }

    function canary_leavingKeepsBackLessThanAUnit(uint8 claimed) public {
        leaveAlone(250, claimed);
        assert(available() == 0);
    }
}
