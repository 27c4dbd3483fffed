// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {MessageHashUtils} from "@openzeppelin/contracts/utils/cryptography/MessageHashUtils.sol";
import {VM} from "../script/Vm.sol";
import {InferenceCatalog} from "../src/InferenceCatalog.sol";
import {InferenceServing} from "../src/InferenceServing.sol";
import {Grant, Messages} from "../src/Messages.sol";

/// Signing and claiming, on either kind of ledger.
abstract contract Vouchers {
    uint32 internal constant LOCK = 1 days;
    uint256 internal constant ALICE_KEY = 0xa11ce;
    uint256 internal constant DEVICE_KEY = 0xde71ce;
    address internal constant PROVIDER = address(0x9001);
    address internal constant SIGNER = address(0x5161);

    address payable internal alice = payable(VM.addr(ALICE_KEY));
    InferenceServing internal serving;

    function grantOf(address user, uint128 cap) internal view returns (Grant memory) {
        uint64 expiry = uint64(VM.getBlockTimestamp() + 30 days);
        return Grant({user: user, provider: PROVIDER, device: VM.addr(DEVICE_KEY), cap: cap, expiry: expiry, epoch: 0});
    }

    function digest(bytes32 structHash) internal view returns (bytes32) {
        (bytes1 fields, string memory name, string memory version, uint256 chain, address where,,) =
            serving.eip712Domain();
        bytes32 domain = MessageHashUtils.toDomainSeparator(fields, name, version, chain, where, 0);
        return MessageHashUtils.toTypedDataHash(domain, structHash);
    }

    function rowOf(uint256 userKey, Grant memory grant, uint128 total)
        internal
        view
        returns (InferenceServing.Claim memory row)
    {
        bytes32 id = Messages.hashGrant(grant);
        (row.user, row.device, row.cap) = (grant.user, grant.device, grant.cap);
        (row.expiry, row.epoch, row.total, row.upTo) = (grant.expiry, grant.epoch, total, total);
        row.terms = keccak256(abi.encode(total));
        (row.r, row.vs) = VM.signCompact(DEVICE_KEY, digest(Messages.hashVoucher(id, total, row.terms)));
        (uint8 v, bytes32 r, bytes32 s) = VM.sign(userKey, digest(id));
        row.grantSignature = abi.encodePacked(r, s, v);
    }

    function claimAs(address provider, InferenceServing.Claim memory row) internal returns (uint256) {
        InferenceServing.Claim[] memory rows = new InferenceServing.Claim[](1);
        rows[0] = row;
        VM.prank(provider);
        return serving.claim(rows);
    }

    function claim(Grant memory grant, uint128 total) internal returns (uint256) {
        return claimAs(grant.provider, rowOf(ALICE_KEY, grant, total));
    }

    function stateOf(Grant memory grant) internal view returns (InferenceServing.GrantState memory) {
        Grant[] memory grants = new Grant[](1);
        grants[0] = grant;
        return serving.standingOf(grant.user, grant.provider, grants).grants[0];
    }

    function offerOf(string memory name) internal pure returns (InferenceCatalog.Offer memory offer) {
        (offer.name, offer.serviceType, offer.url) = (name, "chatbot", "http://127.0.0.1/v1");
        (offer.model, offer.verifiability) = ("model", "signed");
        (offer.inputPrice, offer.outputPrice, offer.defaultMaxTokens) = (1, 2, 16);
    }

    function pass(uint256 time) internal {
        VM.warp(VM.getBlockTimestamp() + time);
    }
}
