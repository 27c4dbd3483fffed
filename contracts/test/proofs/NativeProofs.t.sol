// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../../script/Vm.sol";
import {Ledger} from "../../src/Ledger.sol";
import {Proofs} from "./Proofs.sol";

contract NativeProofs is Proofs {
    function setUp() public {
        deploy("contracts/out/Ledger.sol/Ledger.json", abi.encode(LOCK));
    }

    function open(uint96 amount) internal override {
        VM.deal(ALICE, amount);
        VM.prank(ALICE);
        Ledger(address(ledger)).addLedger{value: amount}();
    }

    function walletOf(address who) internal view override returns (uint256) {
        return who.balance;
    }
}
