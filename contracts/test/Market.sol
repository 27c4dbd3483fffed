// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../script/Vm.sol";
import {Ledger} from "../src/Ledger.sol";
import {Vouchers} from "./Vouchers.sol";

/// A ledger in the chain's own coin, with one provider.
abstract contract Market is Vouchers {
    // With `new`, each test contract would have the ledger compiled again.
    Ledger internal ledger = Ledger(VM.deployCode("Ledger.sol:Ledger", abi.encode(LOCK)));

    constructor() {
        serving = ledger.INFERENCE();
        VM.prank(PROVIDER);
        serving.setSigner(SIGNER);
    }

    function open(address user, uint128 deposit, uint128 transferred) internal {
        VM.deal(user, deposit);
        VM.startPrank(user);
        ledger.addLedger{value: deposit}();
        if (transferred != 0) ledger.transfer(serving, PROVIDER, transferred, SIGNER);
        VM.stopPrank();
    }
}
