// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

/// @notice A user's money with one provider.
/// @param balance Everything in the sub-account, the pending refund included.
/// @param pendingRefund What the user has asked back. The provider may still claim from it.
/// @param unlockAt When the pending refund can be collected.
struct Funds {
    uint128 balance;
    uint128 pendingRefund;
    uint64 unlockAt;
}

/// @notice What the ledger needs from a contract that sells a kind of service.
/// @dev The ledger trusts a serving contract with nothing but the coins that a user chose to send to it.
interface IServing {
    /// @notice Adds the coins sent to a sub-account, and acknowledges `signer` unless it is zero.
    function fund(address user, address provider, address signer) external payable;

    /// @notice Sets the pending refund and restarts the lock time.
    function requestRetrieval(address user, address provider, uint256 amount) external;

    /// @notice Pays an unlocked refund back through `depositFor`.
    function retrieve(address user, address provider) external;

    function fundsOf(address user, address provider) external view returns (Funds memory);
}

/// @notice What a serving contract needs from the ledger.
interface ILedger {
    function depositFor(address user) external payable;
}
