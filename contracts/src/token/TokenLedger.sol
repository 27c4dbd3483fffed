// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {Create2} from "@openzeppelin/contracts/utils/Create2.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {ReentrancyGuardTransient} from "@openzeppelin/contracts/utils/ReentrancyGuardTransient.sol";
import {Balances} from "../Balances.sol";
import {IServing} from "../IServing.sol";
import {Authorization, ITokenLedger, ITokenServing} from "./ITokenLedger.sol";
import {TokenInference} from "./TokenInference.sol";

/// @notice The form of ERC-3009 that USDC also checks for contract wallets.
interface IReceiveWithAuthorization {
    function receiveWithAuthorization(
        address from,
        address to,
        uint256 value,
        uint256 validAfter,
        uint256 validBefore,
        bytes32 nonce,
        bytes calldata signature
    ) external;
}

/// @notice The ledger in one ERC-20 token. Immutable, with no owner. Tokens that are sent to it are lost.
/// @dev Every amount has 18 decimals, so that a fee below the token's smallest unit is exact. A fraction of a
/// unit cannot move between contracts, so this one keeps all the tokens, and `heldBy` says whose they are.
/// Its creation code is frozen: this file and all that it imports must compile to the same bytes.
contract TokenLedger is Balances, ITokenLedger, ReentrancyGuardTransient {
    using SafeERC20 for IERC20Metadata;

    error OnlyInference();
    error TooManyDecimals(uint8 decimals);
    error NotWholeUnits(uint256 unit);
    error InexactTransfer();
    error WrongCode();

    IERC20Metadata public immutable TOKEN;
    TokenInference public immutable INFERENCE;
    /// @notice It has no code until someone has called `deployFineTuning`.
    address public immutable FINE_TUNING;
    uint256 private immutable SCALE;
    uint32 private immutable LOCK_TIME;

    /// @notice The sub-accounts and earnings in a serving contract, which is the most that it can take out.
    mapping(address serving => uint256) public heldBy;

    /// @param fineTuningCode The hash of `TokenFineTuning`'s creation code, which is too long to fit in here.
    constructor(IERC20Metadata token, uint32 lockSeconds, bytes32 fineTuningCode) {
        uint8 decimals = token.decimals();
        require(decimals <= 18, TooManyDecimals(decimals));
        (TOKEN, SCALE, LOCK_TIME) = (token, 10 ** (18 - decimals), lockSeconds);
        INFERENCE = new TokenInference(this, lockSeconds);
        FINE_TUNING = Create2.computeAddress(0, fineTuningCode);
    }

    /// @notice Finishes the deployment. Anyone can call it, once.
    function deployFineTuning(bytes calldata creationCode) external {
        require(Create2.computeAddress(0, keccak256(creationCode)) == FINE_TUNING, WrongCode());
        Create2.deploy(0, 0, creationCode);
    }

    /// @notice Opens the caller's ledger with `amount`, which the caller has approved.
    function addLedger(uint128 amount) external {
        require(!_entries[msg.sender].open, LedgerExists(msg.sender));
        _open(msg.sender);
        depositFor(msg.sender, amount);
    }

    /// @notice Adds an approved `amount` to anyone's ledger. It must be open, so a mistyped address loses nothing.
    function depositFor(address user, uint128 amount) public nonReentrant {
        uint256 held = TOKEN.balanceOf(address(this));
        uint256 units = _units(amount);
        TOKEN.safeTransferFrom(msg.sender, address(this), units);
        _checkHolds(held + units);
        _credit(user, amount);
    }

    /// @notice Pays out the whole units of `amount` from the available balance, at once.
    function refund(uint128 amount, address to) external {
        require(to != address(0), ZeroRecipient());
        _refund(msg.sender, amount, to);
    }

    /// @notice Closes the caller's ledger and pays out its balance. Every sub-account must be empty. What is
    /// below one unit is there again when the ledger is next opened.
    function deleteLedger() external {
        Entry storage entry = _entryOf(msg.sender);
        Link[] storage links = _links[msg.sender];
        for (uint256 i; i < links.length; ++i) {
            Link memory link = links[i];
            uint256 balance = link.serving.fundsOf(msg.sender, link.provider).balance;
            require(balance == 0, SubAccountNotEmpty(link.provider, balance));
            delete _linked[msg.sender][link.serving][link.provider];
        }
        delete _links[msg.sender];
        entry.open = false;
        emit LedgerDeleted(msg.sender);
        _refund(msg.sender, entry.available, msg.sender);
    }

    /// @inheritdoc ITokenLedger
    function giveBack(address user, uint256 amount) public {
        heldBy[msg.sender] -= amount;
        _credit(user, amount);
    }

    /// @inheritdoc ITokenLedger
    function payBack(address user, uint256 amount) external {
        require(msg.sender == address(INFERENCE), OnlyInference());
        uint256 fraction = _entries[user].available % SCALE;
        giveBack(user, amount);
        _refund(user, amount + fraction, user);
    }

    /// @inheritdoc ITokenLedger
    function payOut(address to, uint256 amount) external {
        heldBy[msg.sender] -= amount;
        _send(to, amount);
    }

    /// @inheritdoc ITokenLedger
    function pull(address user, address provider, Authorization calldata payment, bytes32 nonce) external nonReentrant {
        require(msg.sender == address(INFERENCE), OnlyInference());
        uint256 held = TOKEN.balanceOf(address(this));
        uint256 units = _units(payment.value);
        IReceiveWithAuthorization(address(TOKEN))
            .receiveWithAuthorization(user, address(this), units, 0, payment.validBefore, nonce, payment.signature);
        _checkHolds(held + units);
        heldBy[msg.sender] += payment.value;
        if (!_entries[user].open) _open(user);
        _link(user, INFERENCE, provider);
    }

    /// @inheritdoc ITokenLedger
    function scale() external view returns (uint256) {
        return SCALE;
    }

    /// @inheritdoc ITokenLedger
    function lockTime() external view returns (uint32) {
        return LOCK_TIME;
    }

    function _fund(IServing serving, address provider, uint128 amount, address signer) internal override {
        heldBy[address(serving)] += amount;
        ITokenServing(address(serving)).fundWith(msg.sender, provider, signer, amount);
    }

    function _open(address user) private {
        _entries[user].open = true;
        emit LedgerAdded(user);
    }

    function _credit(address user, uint256 amount) private {
        _entryOf(user).available += SafeCast.toUint128(amount);
        emit Deposited(user, msg.sender, amount);
    }

    function _refund(address user, uint256 amount, address to) private {
        Entry storage entry = _entries[user];
        require(amount <= entry.available, InsufficientBalance(entry.available, amount));
        uint128 whole = SafeCast.toUint128(amount - amount % SCALE);
        entry.available -= whole;
        emit Refunded(user, to, whole);
        _send(to, whole);
    }

    function _send(address to, uint256 amount) private nonReentrant {
        if (amount != 0) TOKEN.safeTransfer(to, _units(amount));
    }

    function _units(uint256 amount) private view returns (uint256) {
        require(amount % SCALE == 0, NotWholeUnits(SCALE));
        return amount / SCALE;
    }

    /// @dev This keeps out tokens that take a fee on each transfer.
    function _checkHolds(uint256 units) private view {
        require(TOKEN.balanceOf(address(this)) == units, InexactTransfer());
    }
}
