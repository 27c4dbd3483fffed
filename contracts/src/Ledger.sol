// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Address} from "@openzeppelin/contracts/utils/Address.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {Balances} from "./Balances.sol";
import {FineTuningServing} from "./FineTuningServing.sol";
import {InferenceServing} from "./InferenceServing.sol";
import {ILedger, IServing} from "./IServing.sol";

/// @notice The ledger in a chain's own coin. It holds only available balances. Immutable, with no owner.
/// @dev Its creation code is frozen: this file and all that it imports must compile to the same bytes.
contract Ledger is Balances, ILedger {
    InferenceServing public immutable INFERENCE;
    FineTuningServing public immutable FINE_TUNING;

    /// @param lockTime Seconds that a provider has to claim after a retrieval request, revocation or expiry,
    /// and to release a model's secret.
    constructor(uint32 lockTime) {
        INFERENCE = new InferenceServing(this, lockTime);
        FINE_TUNING = new FineTuningServing(this, lockTime);
    }

    /// @notice Opens the caller's ledger with the coins sent.
    function addLedger() external payable {
        require(!_entries[msg.sender].open, LedgerExists(msg.sender));
        _entries[msg.sender].open = true;
        emit LedgerAdded(msg.sender);
        depositFor(msg.sender);
    }

    /// @notice Adds the coins sent to the caller's ledger.
    function deposit() external payable {
        depositFor(msg.sender);
    }

    /// @notice Adds the coins sent to anyone's ledger. It must be open, so a mistyped address loses nothing.
    function depositFor(address user) public payable {
        _entryOf(user).available += SafeCast.toUint128(msg.value);
        emit Deposited(user, msg.sender, msg.value);
    }

    /// @notice Pays out part of the available balance, at once.
    function refund(uint128 amount, address payable to) public {
        require(to != address(0), ZeroRecipient());
        _debit(amount);
        emit Refunded(msg.sender, to, amount);
        Address.sendValue(to, amount);
    }

    /// @notice Closes the caller's ledger and pays out its balance. Every sub-account must be empty.
    function deleteLedger() external {
        Entry storage entry = _entryOf(msg.sender);
        Link[] storage links = _links[msg.sender];
        for (uint256 i; i < links.length; ++i) {
            Link memory link = links[i];
            uint256 balance = link.serving.fundsOf(msg.sender, link.provider).balance;
            require(balance == 0, SubAccountNotEmpty(link.provider, balance));
            delete _linked[msg.sender][link.serving][link.provider];
        }
        uint256 amount = entry.available;
        delete _links[msg.sender];
        delete _entries[msg.sender];
        emit Refunded(msg.sender, msg.sender, amount);
        emit LedgerDeleted(msg.sender);
        if (amount != 0) Address.sendValue(payable(msg.sender), amount);
    }

    function _fund(IServing serving, address provider, uint128 amount, address signer) internal override {
        serving.fund{value: amount}(msg.sender, provider, signer);
    }
}
