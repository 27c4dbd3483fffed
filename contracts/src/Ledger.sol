// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Address} from "@openzeppelin/contracts/utils/Address.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {FineTuningServing} from "./FineTuningServing.sol";
import {InferenceServing} from "./InferenceServing.sol";
import {Funds, ILedger, IServing} from "./IServing.sol";

/// @notice One prepaid balance per user, for every kind of service. Immutable, with no owner.
/// @dev Holds only available balances. Sub-accounts live in the serving contracts, so that a claim needs no
/// call between contracts. A user names the serving contract in each transfer, so a new kind of service works
/// with a ledger that is already deployed, and can reach only what its own users send it.
contract Ledger is ILedger {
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

    InferenceServing public immutable INFERENCE;
    FineTuningServing public immutable FINE_TUNING;

    mapping(address user => Entry) private _entries;
    mapping(address user => Link[]) private _links;
    mapping(address user => mapping(IServing => mapping(address provider => bool))) private _linked;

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

    /// @notice Moves available coins to the caller's sub-account with a provider.
    /// @param signer The provider's signer, to acknowledge it in the same transaction, or zero.
    function transfer(IServing serving, address provider, uint128 amount, address signer) external {
        _debit(amount);
        if (!_linked[msg.sender][serving][provider]) {
            _linked[msg.sender][serving][provider] = true;
            _links[msg.sender].push(Link({serving: serving, provider: provider}));
        }
        emit Transferred(msg.sender, serving, provider, amount);
        serving.fund{value: amount}(msg.sender, provider, signer);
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

    function _entryOf(address user) private view returns (Entry storage entry) {
        entry = _entries[user];
        require(entry.open, NoLedger(user));
    }

    function _debit(uint128 amount) private {
        Entry storage entry = _entryOf(msg.sender);
        require(amount <= entry.available, InsufficientBalance(entry.available, amount));
        entry.available -= amount;
    }
}
