// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {InferenceCatalog} from "./InferenceCatalog.sol";
import {Funds, ILedger} from "./IServing.sol";
import {Grant, Messages, Receipt} from "./Messages.sol";
import {SubAccounts} from "./SubAccounts.sol";

/// @notice Pays providers for inference, on vouchers.
/// @dev A provider is trusted with nothing: over a grant's life it receives at most the highest total that
/// the device signed, at most the grant's cap, and only from that user's sub-account with it.
contract InferenceServing is InferenceCatalog, EIP712 {
    /// @notice One row of a batch. The grant's provider is the caller.
    /// @param upTo What the grant's claimed counter should reach. Sending a row twice pays once.
    /// @param r With `vs`, the device's signature of the voucher, in the compact form of ERC-2098.
    /// @param grantSignature The wallet's 65-byte signature. Empty once the grant is registered.
    struct Claim {
        address user;
        address device;
        uint128 cap;
        uint64 expiry;
        uint32 epoch;
        uint128 total;
        bytes32 terms;
        bytes32 r;
        bytes32 vs;
        uint128 upTo;
        bytes grantSignature;
    }

    struct GrantState {
        uint128 claimed;
        uint64 revokedAt;
        bool registered;
    }

    /// @notice All that a provider needs to admit a user's request, read at one block.
    struct Standing {
        Funds funds;
        uint32 epoch;
        address acknowledgedSigner;
        GrantState[] grants;
    }

    enum Skip {
        AboveTotal,
        AboveCap,
        NothingDue,
        ClaimWindowClosed,
        BadGrant,
        BadVoucher,
        EmptyAccount
    }

    event GrantRegistered(address indexed provider, address indexed user, Grant grant);
    event GrantRevoked(address indexed provider, address indexed user, bytes32 grant);
    event EpochEnded(address indexed provider, address indexed user, uint32 epoch);
    event Claimed(bytes32 indexed grant, uint256 amount);
    event ClaimSkipped(bytes32 indexed grant, uint256 row, Skip reason);

    error NotYourGrant(address user);

    mapping(bytes32 id => GrantState) internal _grants;
    mapping(address provider => mapping(address user => mapping(uint32 epoch => uint64))) internal _epochEndedAt;

    constructor(ILedger ledger, uint32 lockTime) SubAccounts(ledger, lockTime) EIP712("infertab", "1") {}

    /// @notice Makes a grant without a signature, for wallets that are contracts.
    function registerGrant(Grant calldata grant) external {
        require(grant.user == msg.sender, NotYourGrant(grant.user));
        _grants[Messages.hashGrant(grant)].registered = true;
        emit GrantRegistered(grant.provider, msg.sender, grant);
        emit AccountChanged(grant.provider, msg.sender);
    }

    /// @notice Ends one grant. Its vouchers stay claimable for the lock time.
    function revokeGrant(Grant calldata grant) external {
        require(grant.user == msg.sender, NotYourGrant(grant.user));
        bytes32 id = Messages.hashGrant(grant);
        if (_grants[id].revokedAt == 0) _grants[id].revokedAt = uint64(block.timestamp);
        emit GrantRevoked(grant.provider, msg.sender, id);
        emit AccountChanged(grant.provider, msg.sender);
    }

    /// @notice Ends all of the caller's grants to a provider, also those of a device that is lost.
    function revokeAll(address provider) external {
        uint32 epoch = _accounts[provider][msg.sender].epoch++;
        _epochEndedAt[provider][msg.sender][epoch] = uint64(block.timestamp);
        emit EpochEnded(provider, msg.sender, epoch);
        emit AccountChanged(provider, msg.sender);
    }

    /// @notice Moves what the rows prove from sub-accounts to the caller's earnings. A bad row is reported
    /// by `ClaimSkipped` and does not stop the others.
    function claim(Claim[] calldata rows) public returns (uint256 paid) {
        for (uint256 i; i < rows.length; ++i) {
            paid += _claim(rows[i], i);
        }
        earningsOf[msg.sender] += paid;
    }

    /// @notice A sub-account and some of its grants. A grant's `revokedAt` includes the end of its epoch.
    function standingOf(address user, address provider, Grant[] calldata grants)
        external
        view
        returns (Standing memory standing)
    {
        standing.funds = fundsOf(user, provider);
        standing.epoch = _accounts[provider][user].epoch;
        standing.acknowledgedSigner = acknowledgedSigner[user][provider];
        standing.grants = new GrantState[](grants.length);
        for (uint256 i; i < grants.length; ++i) {
            GrantState memory state = _grants[Messages.hashGrant(grants[i])];
            state.revokedAt = _revokedAt(grants[i], state.revokedAt);
            standing.grants[i] = state;
        }
    }

    /// @notice Who signed a receipt, or zero when the signature is malformed.
    function receiptSigner(Receipt calldata receipt, bytes calldata signature) external view returns (address signer) {
        (signer,,) = ECDSA.tryRecoverCalldata(_hashTypedDataV4(Messages.hashReceipt(receipt)), signature);
    }

    function _claim(Claim calldata row, uint256 index) private returns (uint256) {
        Grant memory grant = Grant({
            user: row.user, provider: msg.sender, device: row.device, cap: row.cap, expiry: row.expiry, epoch: row.epoch
        });
        bytes32 id = Messages.hashGrant(grant);
        GrantState storage state = _grants[id];
        Account storage account = _accounts[msg.sender][grant.user];
        uint128 upTo = row.upTo;

        if (upTo > row.total) return _skip(id, index, Skip.AboveTotal);
        if (upTo > grant.cap) return _skip(id, index, Skip.AboveCap);
        if (upTo <= state.claimed) return _skip(id, index, Skip.NothingDue);
        if (grant.epoch > account.epoch) return _skip(id, index, Skip.BadGrant);
        uint256 revokedAt = grant.epoch == account.epoch ? state.revokedAt : _revokedAt(grant, state.revokedAt);
        uint256 endsAt = revokedAt == 0 ? grant.expiry : Math.min(revokedAt, grant.expiry);
        if (block.timestamp >= endsAt + LOCK_TIME) return _skip(id, index, Skip.ClaimWindowClosed);

        (address device, ECDSA.RecoverError fault,) =
            ECDSA.tryRecover(_hashTypedDataV4(Messages.hashVoucher(id, row.total, row.terms)), row.r, row.vs);
        if (fault != ECDSA.RecoverError.NoError || device != grant.device) return _skip(id, index, Skip.BadVoucher);
        if (!state.registered) {
            address user;
            (user, fault,) = ECDSA.tryRecoverCalldata(_hashTypedDataV4(id), row.grantSignature);
            if (fault != ECDSA.RecoverError.NoError || user != grant.user) return _skip(id, index, Skip.BadGrant);
            state.registered = true;
            emit GrantRegistered(msg.sender, grant.user, grant);
        }

        uint96 amount = SafeCast.toUint96(Math.min(upTo - state.claimed, account.balance));
        if (amount == 0) return _skip(id, index, Skip.EmptyAccount);
        state.claimed += amount;
        account.balance -= amount;
        emit Claimed(id, amount);
        return amount;
    }

    /// @dev The earlier of the grant's own revocation and the end of its epoch, or zero for neither.
    function _revokedAt(Grant memory grant, uint64 own) internal view virtual returns (uint64) {
        uint64 ended = _epochEndedAt[grant.provider][grant.user][grant.epoch];
        return ended != 0 && (own == 0 || ended < own) ? ended : own;
    }

    function _skip(bytes32 id, uint256 index, Skip reason) private returns (uint256) {
        emit ClaimSkipped(id, index, reason);
        return 0;
    }
}
