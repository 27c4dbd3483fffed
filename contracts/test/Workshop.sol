// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {MessageHashUtils} from "@openzeppelin/contracts/utils/cryptography/MessageHashUtils.sol";
import {VM} from "../script/Vm.sol";
import {FineTuningCatalog} from "../src/FineTuningCatalog.sol";
import {FineTuningServing} from "../src/FineTuningServing.sol";
import {Order, Orders} from "../src/Orders.sol";
import {Market} from "./Market.sol";

/// A market whose provider also sells fine-tuning, and Alice with 10,000 in her ledger.
abstract contract Workshop is Market {
    uint256 internal constant SIGNER_KEY = 0x5167;
    uint128 internal constant WEALTH = 10_000;
    uint32 internal constant COLLECT = 3 days;
    bytes32 internal constant ROOT = keccak256("model");
    uint64 internal constant SIZE = 77;

    FineTuningServing internal tuning = ledger.FINE_TUNING();
    uint256 private nonce;

    constructor() {
        VM.startPrank(PROVIDER);
        tuning.setSigner(VM.addr(SIGNER_KEY));
        tuning.putService(tuningOffer("tune"));
        VM.stopPrank();
        open(alice, WEALTH, 0);
    }

    function tuningOffer(string memory name) internal pure returns (FineTuningCatalog.Offer memory offer) {
        (offer.name, offer.url, offer.verifiability) = (name, "http://127.0.0.1/v1", "signed");
        (offer.pricePerToken, offer.share, offer.collectTime) = (1, 1000, COLLECT);
        offer.models = new FineTuningCatalog.Model[](1);
        offer.models[0].name = "base";
    }

    function signed(uint256 key, bytes32 structHash) internal view returns (bytes memory) {
        (bytes1 fields, string memory name, string memory version, uint256 chain, address where,,) =
            tuning.eip712Domain();
        bytes32 domain = MessageHashUtils.toDomainSeparator(fields, name, version, chain, where, 0);
        (uint8 v, bytes32 r, bytes32 s) = VM.sign(key, MessageHashUtils.toTypedDataHash(domain, structHash));
        return abi.encodePacked(r, s, v);
    }

    /// An order whose fee is set aside.
    function orderOf(uint128 fee) internal returns (Order memory order) {
        (order.user, order.provider, order.signer) = (alice, PROVIDER, VM.addr(SIGNER_KEY));
        (order.service, order.fee, order.share, order.collectTime) = ("tune", fee, 1000, COLLECT);
        order.acceptBy = uint64(VM.getBlockTimestamp() + 15 minutes);
        order.deadline = uint64(VM.getBlockTimestamp() + 2 days);
        order.nonce = keccak256(abi.encode(++nonce));
        VM.prank(alice);
        ledger.transfer(tuning, PROVIDER, fee, order.signer);
    }

    function accept(Order memory order) internal returns (bytes32 id) {
        id = Orders.hashOrder(order);
        bytes memory signature = signed(ALICE_KEY, id);
        VM.prank(PROVIDER);
        tuning.accept(order, signature);
    }

    function deliver(bytes32 id) internal {
        bytes memory signature = signed(SIGNER_KEY, Orders.hashDelivery(id, ROOT, SIZE));
        VM.prank(PROVIDER);
        tuning.deliver(id, ROOT, SIZE, signature);
    }

    function acknowledge(bytes32 id) internal {
        VM.prank(alice);
        tuning.acknowledge(id, ROOT, SIZE);
    }

    function release(bytes32 id) internal {
        bytes memory signature = signed(SIGNER_KEY, Orders.hashRelease(id, new bytes(129)));
        VM.prank(PROVIDER);
        tuning.release(id, new bytes(129), signature);
    }

    function jobOf(bytes32 id) internal view returns (FineTuningServing.Job memory) {
        bytes32[] memory ids = new bytes32[](1);
        ids[0] = id;
        return tuning.getJobs(ids)[0];
    }
}
