// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {VM} from "../script/Vm.sol";
import {InferenceServing} from "../src/InferenceServing.sol";
import {Grant, Messages, Receipt} from "../src/Messages.sol";
import {Market} from "./Market.sol";

/// The Rust protocol crate checks the same file.
contract VectorsTest is Market {
    string private json;

    function setUp() public {
        // forge-lint: disable-next-line(unsafe-cheatcode)
        json = VM.readFile("protocol/vectors/messages.json");
        VM.chainId(VM.parseJsonUint(json, ".domain.chainId"));
        address where = VM.parseJsonAddress(json, ".domain.verifyingContract");
        VM.etch(where, address(serving).code);
        serving = InferenceServing(where);
    }

    function number(string memory key) private view returns (uint128) {
        return uint128(VM.parseJsonUint(json, key));
    }

    function word(string memory key) private view returns (bytes32) {
        return VM.parseJsonBytes32(json, key);
    }

    function check(string memory name, bytes32 structHash) private view {
        VM.assertEq(structHash, word(string.concat(name, ".hash")));
        VM.assertEq(
            ECDSA.recover(digest(structHash), VM.parseJsonBytes(json, string.concat(name, ".signature"))),
            VM.parseJsonAddress(json, string.concat(name, ".signer"))
        );
    }

    function test_grant() public view {
        Grant memory grant = Grant({
            user: VM.parseJsonAddress(json, ".grant.message.user"),
            provider: VM.parseJsonAddress(json, ".grant.message.provider"),
            device: VM.parseJsonAddress(json, ".grant.message.device"),
            cap: number(".grant.message.cap"),
            expiry: uint64(number(".grant.message.expiry")),
            epoch: uint32(number(".grant.message.epoch"))
        });
        check(".grant", Messages.hashGrant(grant));
    }

    function test_voucher() public view {
        uint128 total = number(".voucher.message.total");
        check(".voucher", Messages.hashVoucher(word(".voucher.message.grant"), total, word(".voucher.message.terms")));
    }

    function test_receipt() public view {
        Receipt memory r;
        r.voucher = word(".receipt.message.voucher");
        r.model = VM.parseJsonString(json, ".receipt.message.model");
        r.request = word(".receipt.message.request");
        r.response = word(".receipt.message.response");
        r.answer = word(".receipt.message.answer");
        r.extras = word(".receipt.message.extras");
        r.inputTokens = uint64(number(".receipt.message.inputTokens"));
        r.cachedTokens = uint64(number(".receipt.message.cachedTokens"));
        r.outputTokens = uint64(number(".receipt.message.outputTokens"));
        r.inputPrice = number(".receipt.message.inputPrice");
        r.cachedInputPrice = number(".receipt.message.cachedInputPrice");
        r.outputPrice = number(".receipt.message.outputPrice");
        r.fee = number(".receipt.message.fee");
        r.outcome = uint8(number(".receipt.message.outcome"));
        check(".receipt", Messages.hashReceipt(r));
        address signer = serving.receiptSigner(r, VM.parseJsonBytes(json, ".receipt.signature"));
        VM.assertEq(signer, VM.parseJsonAddress(json, ".receipt.signer"));
    }
}
