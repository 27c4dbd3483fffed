// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

/// @notice Signed by a user's wallet: all the terms of one fine-tuning job.
/// @param signer The provider's key that must sign the delivery and the release.
/// @param dataset The dataset's storage root. A root does not commit to a length, so `datasetSize` does.
/// @param model The base model's root.
/// @param parameters The hash of the training parameters.
/// @param acceptBy The order is void if the provider has not accepted it by then.
/// @param deadline The fee is refunded if no model is delivered by then.
/// @param share What the provider keeps of a delivery that is never acknowledged, in hundredths of a percent.
/// @param collectTime The seconds that the user has to acknowledge a delivery.
/// @param encryptionKey The public key to which the model's secret is encrypted.
struct Order {
    address user;
    address provider;
    address signer;
    string service;
    uint128 fee;
    bytes32 dataset;
    uint64 datasetSize;
    bytes32 model;
    bytes32 parameters;
    uint64 acceptBy;
    uint64 deadline;
    uint16 share;
    uint32 collectTime;
    bytes encryptionKey;
    bytes32 nonce;
}

/// @notice EIP-712 struct hashes of the fine-tuning messages.
library Orders {
    bytes32 private constant ORDER_TYPE = keccak256(
        "Order(address user,address provider,address signer,string service,uint128 fee,"
        "bytes32 dataset,uint64 datasetSize,bytes32 model,bytes32 parameters,uint64 acceptBy,uint64 deadline,"
        "uint16 share,uint32 collectTime,bytes encryptionKey,bytes32 nonce)"
    );
    bytes32 private constant DELIVERY_TYPE = keccak256("Delivery(bytes32 job,bytes32 root,uint64 size)");
    bytes32 private constant RELEASE_TYPE = keccak256("Release(bytes32 job,bytes encryptedSecret)");

    /// @notice Also the job's id.
    function hashOrder(Order memory o) internal pure returns (bytes32) {
        return keccak256(
            bytes.concat(
                abi.encode(ORDER_TYPE, o.user, o.provider, o.signer, keccak256(bytes(o.service)), o.fee),
                abi.encode(o.dataset, o.datasetSize, o.model, o.parameters, o.acceptBy, o.deadline),
                abi.encode(o.share, o.collectTime, keccak256(o.encryptionKey), o.nonce)
            )
        );
    }

    function hashDelivery(bytes32 job, bytes32 root, uint64 size) internal pure returns (bytes32) {
        return keccak256(abi.encode(DELIVERY_TYPE, job, root, size));
    }

    function hashRelease(bytes32 job, bytes memory encryptedSecret) internal pure returns (bytes32) {
        return keccak256(abi.encode(RELEASE_TYPE, job, keccak256(encryptedSecret)));
    }
}
