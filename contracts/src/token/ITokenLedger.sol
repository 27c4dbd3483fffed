// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {IServing} from "../IServing.sol";

/// @notice A wallet's ERC-3009 `ReceiveWithAuthorization` to the ledger, whose nonce says what it is for.
/// @param value With 18 decimals, like every amount here. The wallet signs it in the token's own units.
/// @param turn The sub-account's `turnOf`. Of all that a wallet signs for one turn, at most one takes effect.
struct Authorization {
    uint128 value;
    uint64 turn;
    uint64 validBefore;
    bytes signature;
}

/// @notice What a token ledger needs from a serving contract.
interface ITokenServing is IServing {
    /// @notice Like `fund`, for an amount that the ledger now holds for this contract.
    function fundWith(address user, address provider, address signer, uint256 amount) external;
}

/// @notice What a serving contract needs from a token ledger. It can take out only what is held for it.
interface ITokenLedger {
    /// @notice The token's smallest unit, as an amount with 18 decimals.
    function scale() external view returns (uint256);

    function lockTime() external view returns (uint32);

    /// @notice Moves `amount` to a user's available balance.
    function giveBack(address user, uint256 amount) external;

    /// @notice Pays `amount` to a user's wallet. What is below one unit stays on the available balance.
    function payBack(address user, uint256 amount) external;

    /// @notice Pays whole units to anyone.
    function payOut(address to, uint256 amount) external;

    /// @notice Takes an authorized value from a wallet, and holds it for the inference contract.
    function pull(address user, address provider, Authorization calldata payment, bytes32 nonce) external;
}
