// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {InferenceServing} from "../InferenceServing.sol";
import {ILedger} from "../IServing.sol";
import {Grant, Messages} from "../Messages.sol";
import {SubAccounts} from "../SubAccounts.sol";
import {Authorization, ITokenLedger} from "./ITokenLedger.sol";
import {TokenSubAccounts} from "./TokenSubAccounts.sol";

/// @notice `InferenceServing` on a token ledger, with four steps that a relayer takes for a user who has no gas.
/// @dev Each rests on one `Authorization`, whose nonce binds the step and its terms. A wallet shows only the
/// value, so no step can cost its user more than that. A relayer's fee always comes from the wallet: out of the
/// sub-account, it would let a user take money ahead of the provider's claim.
contract TokenInference is InferenceServing, TokenSubAccounts {
    enum Step {
        Deposit,
        Release,
        RequestExit,
        FinishExit
    }

    struct Relaying {
        uint64 turn;
        /// The grants of all earlier epochs can no longer be claimed on.
        uint32 releasedBefore;
    }

    event Relayed(address indexed provider, address indexed user, address indexed relayer, Step step, uint256 fee);

    error WrongTurn(uint64 turn);
    error WrongEpoch(uint32 epoch);
    error CapAboveDeposit();

    /// @notice The `revokedAt` of a grant that a release has ended, whose claim window is therefore long over.
    uint64 private constant RELEASED = 1;

    mapping(address provider => mapping(address user => Relaying)) private _relaying;

    constructor(ITokenLedger ledger, uint32 lockTime) InferenceServing(ILedger(address(ledger)), lockTime) {}

    /// @notice Moves tokens from a wallet to its sub-account, less `fee`, which the provider earns whoever
    /// sends this. It opens the ledger if need be, and registers `grant` unless its device is zero.
    /// @param signer The provider's signer, to acknowledge it, or zero.
    function deposit(Grant calldata grant, address signer, uint128 fee, Authorization calldata payment) external {
        (address user, address provider, bytes32 id) = (grant.user, grant.provider, Messages.hashGrant(grant));
        require(uint256(grant.cap) + fee <= payment.value, CapAboveDeposit());
        _pull(Step.Deposit, user, provider, keccak256(abi.encode(id, signer, fee)), payment);
        _earn(Step.Deposit, user, provider, provider, fee);
        _fund(user, provider, signer, payment.value - fee);
        if (grant.device == address(0)) return;
        uint32 epoch = _accounts[provider][user].epoch;
        require(grant.epoch == epoch, WrongEpoch(epoch));
        _grants[id].registered = true;
        emit GrantRegistered(provider, user, grant);
    }

    /// @notice The provider makes its last claim and pays the rest to the user's wallet at once. No voucher that
    /// was signed before can be claimed on afterwards.
    function release(address user, Claim[] calldata rows, Authorization calldata fee) external {
        claim(rows);
        Account storage account = _accounts[msg.sender][user];
        uint96 amount = account.balance;
        (account.balance, account.requested) = (0, 0);
        emit EpochEnded(msg.sender, user, account.epoch);
        _relaying[msg.sender][user].releasedBefore = ++account.epoch;
        emit AccountChanged(msg.sender, user);
        _ledger().payBack(user, amount);
        _charge(Step.Release, user, msg.sender, fee);
    }

    /// @notice Any relayer ends all of a user's grants to a provider, and asks for the whole sub-account back.
    /// The provider then has the lock time to claim.
    function requestExit(address user, address provider, Authorization calldata fee) external {
        Account storage account = _accounts[provider][user];
        require(account.balance != 0, NothingToRetrieve(provider));
        (account.requested, account.unlockAt) = (account.balance, SafeCast.toUint40(block.timestamp + LOCK_TIME));
        uint32 epoch = account.epoch++;
        _epochEndedAt[provider][user][epoch] = uint64(block.timestamp);
        emit EpochEnded(provider, user, epoch);
        emit RetrievalRequested(provider, user, account.requested, account.unlockAt);
        emit AccountChanged(provider, user);
        _charge(Step.RequestExit, user, provider, fee);
    }

    /// @notice Any relayer pays an unlocked refund to the user's wallet.
    function finishExit(address user, address provider, Authorization calldata fee) external {
        _ledger().payBack(user, _takeUnlocked(user, provider));
        _charge(Step.FinishExit, user, provider, fee);
    }

    /// @notice How many relayed steps a sub-account has had.
    function turnOf(address user, address provider) external view returns (uint64) {
        return _relaying[provider][user].turn;
    }

    function retrieve(address user, address provider) public override(SubAccounts, TokenSubAccounts) {
        super.retrieve(user, provider);
    }

    function withdraw(address payable to) public override(SubAccounts, TokenSubAccounts) {
        super.withdraw(to);
    }

    function _revokedAt(Grant memory grant, uint64 own) internal view override returns (uint64) {
        bool released = grant.epoch < _relaying[grant.provider][grant.user].releasedBefore;
        return released ? RELEASED : super._revokedAt(grant, own);
    }

    /// @dev The caller is part of the terms, so only the relayer that the user chose can take the step.
    function _charge(Step step, address user, address provider, Authorization calldata fee) private {
        _pull(step, user, provider, bytes32(uint256(uint160(msg.sender))), fee);
        _earn(step, user, provider, msg.sender, fee.value);
    }

    function _pull(Step step, address user, address provider, bytes32 terms, Authorization calldata payment) private {
        uint64 turn = _relaying[provider][user].turn++;
        require(payment.turn == turn, WrongTurn(turn));
        _ledger().pull(user, provider, payment, keccak256(abi.encode(step, provider, turn, payment.validBefore, terms)));
    }

    function _earn(Step step, address user, address provider, address relayer, uint256 fee) private {
        earningsOf[relayer] += fee;
        emit Relayed(provider, user, relayer, step, fee);
    }
}
