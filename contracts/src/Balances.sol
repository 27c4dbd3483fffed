// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Funds, IServing} from "./IServing.sol";

/// @notice What every ledger is: one prepaid balance per user, for every kind of service.
/// @dev Sub-accounts live in the serving contracts, so that a claim needs no call between contracts. A user
/// names the serving contract in each transfer, so a new kind of service works with a ledger that is already
/// deployed, and can reach only what its own users send it.
abstract contract Balances {
    struct Entry {
        uint128 available;
        bool open;
    }

    struct Link {
        IServing serving;
        address provider;
    }

    struct SubAccount {
        IServing serving;
        address provider;
        Funds funds;
    }

    struct Statement {
        bool open;
        uint128 available;
        uint256 total;
        SubAccount[] subAccounts;
    }

    event LedgerAdded(address indexed user);
    event LedgerDeleted(address indexed user);
    event Deposited(address indexed user, address indexed from, uint256 amount);
    event Refunded(address indexed user, address indexed to, uint256 amount);
    event Transferred(address indexed user, IServing indexed serving, address indexed provider, uint256 amount);

    error LedgerExists(address user);
    error NoLedger(address user);
    error InsufficientBalance(uint256 available, uint256 needed);
    error SubAccountNotEmpty(address provider, uint256 balance);
    error ZeroRecipient();

    mapping(address user => Entry) internal _entries;
    mapping(address user => Link[]) internal _links;
    mapping(address user => mapping(IServing => mapping(address provider => bool))) internal _linked;

    /// @notice Moves available money to the caller's sub-account with a provider.
    /// @param signer The provider's signer, to acknowledge it in the same transaction, or zero.
    function transfer(IServing serving, address provider, uint128 amount, address signer) external {
        _debit(amount);
        _link(msg.sender, serving, provider);
        emit Transferred(msg.sender, serving, provider, amount);
        _fund(serving, provider, amount, signer);
    }

    /// @notice Asks for up to `amount` back from a sub-account. Replaces an earlier request; zero cancels it.
    function requestRetrieval(IServing serving, address provider, uint256 amount) external {
        serving.requestRetrieval(msg.sender, provider, amount);
    }

    /// @notice Moves an unlocked refund to the available balance. Needs nothing from the provider.
    function retrieve(IServing serving, address provider) external {
        serving.retrieve(msg.sender, provider);
    }

    /// @notice The available balance alone, with no call to a serving contract.
    function availableOf(address user) external view returns (bool open, uint128 available) {
        return (_entries[user].open, _entries[user].available);
    }

    /// @notice The available balance, every sub-account, and their sum.
    function getLedger(address user) external view returns (Statement memory statement) {
        Link[] storage links = _links[user];
        statement.open = _entries[user].open;
        statement.available = _entries[user].available;
        statement.total = statement.available;
        statement.subAccounts = new SubAccount[](links.length);
        for (uint256 i; i < links.length; ++i) {
            Link memory link = links[i];
            Funds memory funds = link.serving.fundsOf(user, link.provider);
            statement.subAccounts[i] = SubAccount({serving: link.serving, provider: link.provider, funds: funds});
            statement.total += funds.balance;
        }
    }

    function _fund(IServing serving, address provider, uint128 amount, address signer) internal virtual;

    function _link(address user, IServing serving, address provider) internal {
        if (!_linked[user][serving][provider]) {
            _linked[user][serving][provider] = true;
            _links[user].push(Link({serving: serving, provider: provider}));
        }
    }

    function _entryOf(address user) internal view returns (Entry storage entry) {
        entry = _entries[user];
        require(entry.open, NoLedger(user));
    }

    function _debit(uint128 amount) internal {
        Entry storage entry = _entryOf(msg.sender);
        require(amount <= entry.available, InsufficientBalance(entry.available, amount));
        entry.available -= amount;
    }
}
