// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {IServing} from "../IServing.sol";
import {SubAccounts} from "../SubAccounts.sol";
import {ITokenLedger, ITokenServing} from "./ITokenLedger.sol";

/// @notice The steps of `SubAccounts` that move money, for a ledger that keeps the tokens itself.
/// @dev They are written out again because a hook in `SubAccounts` would change the frozen code of `Ledger`.
abstract contract TokenSubAccounts is SubAccounts, ITokenServing {
    /// @inheritdoc ITokenServing
    function fundWith(address user, address provider, address signer, uint256 amount) external {
        require(msg.sender == address(LEDGER), OnlyLedger());
        _fund(user, provider, signer, amount);
    }

    /// @inheritdoc IServing
    function retrieve(address user, address provider) public virtual override(IServing, SubAccounts) {
        require(msg.sender == address(LEDGER), OnlyLedger());
        _ledger().giveBack(user, _takeUnlocked(user, provider));
    }

    /// @notice Pays out the whole units of the caller's earnings. The rest stays.
    function withdraw(address payable to) public virtual override {
        require(to != address(0), ZeroAddress());
        uint256 amount = earningsOf[msg.sender];
        amount -= amount % _ledger().scale();
        earningsOf[msg.sender] -= amount;
        emit Withdrawn(msg.sender, to, amount);
        _ledger().payOut(to, amount);
    }

    function _fund(address user, address provider, address signer, uint256 amount) internal {
        require(signerOf[provider] != address(0), UnknownProvider(provider));
        if (signer != address(0)) _acknowledge(user, provider, signer);
        Account storage account = _accounts[provider][user];
        // New money must not fall under an old request whose lock time has already run.
        account.requested = _pending(account);
        account.balance += SafeCast.toUint96(amount);
        emit AccountChanged(provider, user);
    }

    function _takeUnlocked(address user, address provider) internal returns (uint96 amount) {
        Account storage account = _accounts[provider][user];
        amount = _pending(account);
        require(amount != 0, NothingToRetrieve(provider));
        if (block.timestamp < account.unlockAt) revert StillLocked(account.unlockAt - block.timestamp);
        account.balance -= amount;
        account.requested = 0;
        emit AccountChanged(provider, user);
    }

    function _ledger() internal view returns (ITokenLedger) {
        return ITokenLedger(address(LEDGER));
    }
}
