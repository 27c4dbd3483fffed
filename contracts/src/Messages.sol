// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

/// @notice Signed by a user's wallet: `device` may spend up to `cap` with `provider` until `expiry`.
/// @param epoch The sub-account's epoch. `revokeAll` ends an epoch, and with it every grant made in it.
struct Grant {
    address user;
    address provider;
    address device;
    uint128 cap;
    uint64 expiry;
    uint32 epoch;
}

/// @notice Signed by a provider's signer for each request. Settlement does not depend on it.
struct Receipt {
    bytes32 voucher;
    string model;
    bytes32 request;
    bytes32 response;
    bytes32 answer;
    bytes32 extras;
    uint64 inputTokens;
    uint64 cachedTokens;
    uint64 outputTokens;
    uint128 inputPrice;
    uint128 cachedInputPrice;
    uint128 outputPrice;
    uint128 fee;
    uint8 outcome;
}

/// @notice EIP-712 struct hashes of the three billing messages.
library Messages {
    bytes32 private constant GRANT_TYPE =
        keccak256("Grant(address user,address provider,address device,uint128 cap,uint64 expiry,uint32 epoch)");
    bytes32 private constant VOUCHER_TYPE = keccak256("Voucher(bytes32 grant,uint128 total,bytes32 terms)");
    bytes32 private constant RECEIPT_TYPE = keccak256(
        "Receipt(bytes32 voucher,string model,bytes32 request,bytes32 response,bytes32 answer,bytes32 extras,"
        "uint64 inputTokens,uint64 cachedTokens,uint64 outputTokens,"
        "uint128 inputPrice,uint128 cachedInputPrice,uint128 outputPrice,uint128 fee,uint8 outcome)"
    );

    /// @notice Also the grant's id.
    function hashGrant(Grant memory grant) internal pure returns (bytes32) {
        return keccak256(abi.encode(GRANT_TYPE, grant));
    }

    /// @notice Signed by the device key: `total` is all that the grant has paid so far.
    /// @param terms A hash of one request's terms. Its deadline is inside, so a voucher itself never expires.
    function hashVoucher(bytes32 grant, uint128 total, bytes32 terms) internal pure returns (bytes32) {
        return keccak256(abi.encode(VOUCHER_TYPE, grant, total, terms));
    }

    function hashReceipt(Receipt memory r) internal pure returns (bytes32) {
        return keccak256(
            bytes.concat(
                abi.encode(RECEIPT_TYPE, r.voucher, keccak256(bytes(r.model)), r.request, r.response, r.answer),
                abi.encode(r.extras, r.inputTokens, r.cachedTokens, r.outputTokens),
                abi.encode(r.inputPrice, r.cachedInputPrice, r.outputPrice, r.fee, r.outcome)
            )
        );
    }
}
