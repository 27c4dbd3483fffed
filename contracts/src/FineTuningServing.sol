// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {FineTuningCatalog} from "./FineTuningCatalog.sol";
import {Funds, ILedger} from "./IServing.sol";
import {Order, Orders} from "./Orders.sol";
import {SubAccounts} from "./SubAccounts.sol";

/// @notice Holds the fee of a fine-tuning job until the model has changed hands.
/// @dev Each open stage ends at `due`, after which anyone can close the job, so no fee depends on the other
/// side's goodwill. The contract cannot tell whether a model is good, or whether a secret opens it.
contract FineTuningServing is FineTuningCatalog, EIP712 {
    enum Stage {
        None,
        Running,
        Delivered,
        Acknowledged,
        Paid,
        Refunded,
        Abandoned,
        Withdrawn
    }

    /// @param root With `size`, the encrypted model as it was delivered.
    struct Job {
        address user;
        uint96 fee;
        address provider;
        uint64 due;
        uint16 share;
        Stage stage;
        address signer;
        uint32 collectTime;
        uint64 size;
        bytes32 root;
        string service;
        bytes encryptedSecret;
    }

    event JobChanged(address indexed provider, address indexed user, bytes32 indexed job, Stage stage);

    error NotYourJob();
    error WrongStage(Stage stage);
    error BadSignature();
    error TermsChanged();
    error TooLate();
    error NotDue(uint256 secondsLeft);
    error FeeNotCovered(uint256 balance, uint256 fee);
    error WrongModel();

    /// @notice A public key, a nonce, a tag and 32 bytes.
    uint256 private constant SECRET_LENGTH = 129;

    /// @notice The fees of a user's open jobs with a provider.
    mapping(address user => mapping(address provider => uint128)) public lockedOf;

    mapping(bytes32 id => Job) private _jobs;
    mapping(address user => bytes32[]) private _jobsOf;

    constructor(ILedger ledger, uint32 lockTime) SubAccounts(ledger, lockTime) EIP712("infertab", "1") {}

    /// @notice The provider takes a signed order on, which locks its fee.
    function accept(Order calldata order, bytes calldata signature) external {
        bytes32 id = Orders.hashOrder(order);
        Job storage job = _at(id, Stage.None);
        require(msg.sender == order.provider, NotYourJob());
        _checkSigned(id, signature, order.user);
        require(block.timestamp <= order.acceptBy && block.timestamp < order.deadline, TooLate());
        Listing storage listing = _listing(msg.sender, order.service);
        require(order.share == listing.share && order.collectTime == listing.collectTime, TermsChanged());
        address signer = signerOf[msg.sender];
        require(order.signer == signer, SignerMismatch(signer, order.signer));
        address acknowledged = acknowledgedSigner[order.user][msg.sender];
        require(acknowledged == signer, SignerMismatch(signer, acknowledged));
        Account storage account = _accounts[msg.sender][order.user];
        require(order.fee <= account.balance, FeeNotCovered(account.balance, order.fee));

        job.fee = SafeCast.toUint96(order.fee);
        account.balance -= job.fee;
        lockedOf[order.user][msg.sender] += order.fee;
        (job.user, job.provider, job.signer, job.service) = (order.user, msg.sender, signer, order.service);
        (job.due, job.share, job.collectTime) = (order.deadline, order.share, order.collectTime);
        _jobsOf[order.user].push(id);
        _enter(id, job, Stage.Running);
    }

    /// @notice The user voids an order that was not accepted, and takes back what was set aside for it.
    function withdrawOrder(Order calldata order) external {
        bytes32 id = Orders.hashOrder(order);
        Job storage job = _at(id, Stage.None);
        require(msg.sender == order.user, NotYourJob());
        (job.user, job.provider) = (msg.sender, order.provider);
        _enter(id, job, Stage.Withdrawn);
        reclaim(order.provider, order.fee);
    }

    /// @notice Moves up to `most` that no job has locked to the caller's ledger. A provider does no work
    /// before the fee is locked, so this needs no lock time.
    function reclaim(address provider, uint256 most) public virtual {
        Account storage account = _accounts[provider][msg.sender];
        uint96 amount = SafeCast.toUint96(Math.min(most, account.balance));
        account.balance -= amount;
        emit AccountChanged(provider, msg.sender);
        if (amount != 0) LEDGER.depositFor{value: amount}(msg.sender);
    }

    /// @notice The provider names the encrypted model, which starts the user's time to collect it.
    function deliver(bytes32 id, bytes32 root, uint64 size, bytes calldata signature) external {
        Job storage job = _inTime(id, Stage.Running);
        require(msg.sender == job.provider, NotYourJob());
        require(size != 0, WrongModel());
        _checkSigned(Orders.hashDelivery(id, root, size), signature, job.signer);
        (job.root, job.size, job.due) = (root, size, SafeCast.toUint64(block.timestamp + job.collectTime));
        _enter(id, job, Stage.Delivered);
    }

    /// @notice The user holds the encrypted model. It is allowed until someone has closed the job.
    function acknowledge(bytes32 id, bytes32 root, uint64 size) external {
        Job storage job = _at(id, Stage.Delivered);
        require(msg.sender == job.user, NotYourJob());
        require(root == job.root && size == job.size, WrongModel());
        job.due = SafeCast.toUint64(block.timestamp + LOCK_TIME);
        _enter(id, job, Stage.Acknowledged);
    }

    /// @notice The provider publishes the model's secret, encrypted to the user, and earns the fee.
    function release(bytes32 id, bytes calldata encryptedSecret, bytes calldata signature) external {
        Job storage job = _inTime(id, Stage.Acknowledged);
        require(msg.sender == job.provider, NotYourJob());
        require(encryptedSecret.length == SECRET_LENGTH, WrongModel());
        _checkSigned(Orders.hashRelease(id, encryptedSecret), signature, job.signer);
        job.encryptedSecret = encryptedSecret;
        _close(id, job, Stage.Paid, job.fee);
    }

    /// @notice The provider gives an open job up, which refunds everything.
    function fail(bytes32 id) external {
        Job storage job = _open(id);
        require(msg.sender == job.provider, NotYourJob());
        _close(id, job, Stage.Refunded, 0);
    }

    /// @notice Closes an overdue job. The provider keeps its share of a delivery that nobody acknowledged, and
    /// otherwise nothing.
    function expire(bytes32 id) external {
        Job storage job = _open(id);
        if (block.timestamp <= job.due) revert NotDue(uint256(job.due) + 1 - block.timestamp);
        if (job.stage == Stage.Delivered) _close(id, job, Stage.Abandoned, uint256(job.fee) * job.share / WHOLE);
        else _close(id, job, Stage.Refunded, 0);
    }

    function getJobs(bytes32[] calldata ids) external view returns (Job[] memory jobs) {
        jobs = new Job[](ids.length);
        for (uint256 i; i < ids.length; ++i) {
            jobs[i] = _jobs[ids[i]];
        }
    }

    /// @notice A page of the ids of a user's accepted jobs, oldest first.
    function jobsOf(address user, uint256 offset) external view returns (bytes32[] memory page) {
        bytes32[] storage ids = _jobsOf[user];
        page = new bytes32[](Math.min(MAX_PAGE, Math.saturatingSub(ids.length, offset)));
        for (uint256 i; i < page.length; ++i) {
            page[i] = ids[offset + i];
        }
    }

    /// @notice Locked fees count, so a ledger cannot be deleted while a refund may still come to it.
    function fundsOf(address user, address provider) public view virtual override returns (Funds memory funds) {
        funds = super.fundsOf(user, provider);
        funds.balance += lockedOf[user][provider];
    }

    function _close(bytes32 id, Job storage job, Stage stage, uint256 earned) internal virtual {
        lockedOf[job.user][job.provider] -= job.fee;
        earningsOf[job.provider] += earned;
        _enter(id, job, stage);
        if (earned != job.fee) LEDGER.depositFor{value: job.fee - earned}(job.user);
    }

    function _enter(bytes32 id, Job storage job, Stage stage) internal {
        job.stage = stage;
        emit JobChanged(job.provider, job.user, id, stage);
    }

    function _at(bytes32 id, Stage stage) private view returns (Job storage job) {
        job = _jobs[id];
        require(job.stage == stage, WrongStage(job.stage));
    }

    function _inTime(bytes32 id, Stage stage) private view returns (Job storage job) {
        job = _at(id, stage);
        require(block.timestamp <= job.due, TooLate());
    }

    function _open(bytes32 id) private view returns (Job storage job) {
        job = _jobs[id];
        require(job.stage != Stage.None && job.stage < Stage.Paid, WrongStage(job.stage));
    }

    function _checkSigned(bytes32 structHash, bytes calldata signature, address by) private view {
        (address signer, ECDSA.RecoverError fault,) = ECDSA.tryRecoverCalldata(_hashTypedDataV4(structHash), signature);
        require(fault == ECDSA.RecoverError.NoError && signer == by, BadSignature());
    }
}
