// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {Ledger} from "../src/Ledger.sol";
import {VM} from "./Vm.sol";

/// @notice Deploys the ledger, which deploys its serving contracts. `LOCK_TIME` is in seconds.
contract Deploy {
    function run() external returns (Ledger ledger) {
        uint32 lockTime = SafeCast.toUint32(VM.envOr("LOCK_TIME", 1 days));
        VM.broadcast();
        ledger = new Ledger(lockTime);
    }
}
