// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Address} from "@openzeppelin/contracts/utils/Address.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {Funds, ILedger, IServing} from "./IServing.sol";

/// @notice The custody half of a serving contract: sub-accounts, signers and providers' earnings.
abstract contract SubAccounts is IServing {
    /// @dev One slot, because every claim reads and writes it. A claim leaves `requested` alone, so it can
    /// exceed `balance`: the pending refund is the smaller of the two.
    struct Account {
        uint96 balance;
        uint96 requested;
        uint40 unlockAt;
        uint24 epoch;
    }

    /// @notice A user changed something that the provider's admission depends on.
    event AccountChanged(address indexed provider, address indexed user);
    event RetrievalRequested(address indexed provider, address indexed user, uint256 amount, uint256 unlockAt);
    event SignerSet(address indexed provider, address signer);
    event Withdrawn(address indexed provider, address indexed to, uint256 amount);

    error OnlyLedger();
    error ZeroLockTime();
    error ZeroAddress();
    error UnknownProvider(address provider);
    error SignerMismatch(address current, address given);
    error NothingToRetrieve(address provider);
    error StillLocked(uint256 secondsLeft);

    ILedger public immutable LEDGER;
    uint32 public immutable LOCK_TIME;

    /// @notice The key that signs a provider's receipts.
    mapping(address provider => address) public signerOf;
    /// @notice The signer that a user last acknowledged.
    mapping(address user => mapping(address provider => address)) public acknowledgedSigner;
    /// @notice What a provider has claimed and not yet withdrawn.
    mapping(address provider => uint256) public earningsOf;

    mapping(address provider => mapping(address user => Account)) internal _accounts;

    constructor(ILedger ledger, uint32 lockTime) {
        require(lockTime != 0, ZeroLockTime());
        LEDGER = ledger;
        LOCK_TIME = lockTime;
    }

    /// @inheritdoc IServing
    function fund(address user, address provider, address signer) external payable {
        require(msg.sender == address(LEDGER), OnlyLedger());
        require(signerOf[provider] != address(0), UnknownProvider(provider));
        if (signer != address(0)) _acknowledge(user, provider, signer);
        Account storage account = _accounts[provider][user];
        // New coins must not fall under an old request whose lock time has already run.
        account.requested = _pending(account);
        account.balance += SafeCast.toUint96(msg.value);
        emit AccountChanged(provider, user);
    }

    /// @inheritdoc IServing
    function requestRetrieval(address user, address provider, uint256 amount) external {
        require(msg.sender == address(LEDGER), OnlyLedger());
        Account storage account = _accounts[provider][user];
        require(account.balance != 0, NothingToRetrieve(provider));
        account.requested = SafeCast.toUint96(Math.min(amount, account.balance));
        account.unlockAt = SafeCast.toUint40(block.timestamp + LOCK_TIME);
        emit RetrievalRequested(provider, user, account.requested, account.unlockAt);
        emit AccountChanged(provider, user);
    }

    /// @inheritdoc IServing
    function retrieve(address user, address provider) external virtual {
        require(msg.sender == address(LEDGER), OnlyLedger());
        Account storage account = _accounts[provider][user];
        uint96 amount = _pending(account);
        require(amount != 0, NothingToRetrieve(provider));
        if (block.timestamp < account.unlockAt) revert StillLocked(account.unlockAt - block.timestamp);
        account.balance -= amount;
        account.requested = 0;
        emit AccountChanged(provider, user);
        LEDGER.depositFor{value: amount}(user);
    }

    /// @notice Accepts receipts from a provider's current signer. Naming it keeps a last-moment change out.
    function acknowledgeSigner(address provider, address signer) external {
        _acknowledge(msg.sender, provider, signer);
        emit AccountChanged(provider, msg.sender);
    }

    /// @notice Sets the caller's signer. Each of its users must then acknowledge it.
    function setSigner(address signer) external {
        require(signer != address(0), ZeroAddress());
        signerOf[msg.sender] = signer;
        emit SignerSet(msg.sender, signer);
    }

    /// @notice Pays out all of the caller's earnings.
    function withdraw(address payable to) external virtual {
        require(to != address(0), ZeroAddress());
        uint256 amount = earningsOf[msg.sender];
        earningsOf[msg.sender] = 0;
        emit Withdrawn(msg.sender, to, amount);
        Address.sendValue(to, amount);
    }

    /// @inheritdoc IServing
    function fundsOf(address user, address provider) public view virtual returns (Funds memory) {
        Account storage account = _accounts[provider][user];
        uint96 pending = _pending(account);
        return Funds({balance: account.balance, pendingRefund: pending, unlockAt: pending == 0 ? 0 : account.unlockAt});
    }

    function _acknowledge(address user, address provider, address signer) internal {
        address current = signerOf[provider];
        require(current != address(0), UnknownProvider(provider));
        require(signer == current, SignerMismatch(current, signer));
        acknowledgedSigner[user][provider] = signer;
    }

    function _pending(Account storage account) internal view returns (uint96) {
        return account.requested < account.balance ? account.requested : account.balance;
    }
}
