// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../../script/Vm.sol";
import {Grant} from "../../src/Messages.sol";
import {Authorization} from "../../src/token/ITokenLedger.sol";
import {TokenInference} from "../../src/token/TokenInference.sol";
import {TokenLedger} from "../../src/token/TokenLedger.sol";
import {Steps} from "./Steps.sol";

/// Moves exactly what it is told to, and takes any approval or authorization as given, even a second time.
contract PlainToken {
    mapping(address => uint256) public balanceOf;
    uint8 public decimals;

    constructor(uint8 places) {
        decimals = places;
    }

    function mint(address to, uint256 units) external {
        balanceOf[to] += units;
    }

    function transfer(address to, uint256 units) external returns (bool) {
        return transferFrom(msg.sender, to, units);
    }

    function transferFrom(address from, address to, uint256 units) public returns (bool) {
        balanceOf[from] -= units;
        balanceOf[to] += units;
        return true;
    }

    function receiveWithAuthorization(
        address from,
        address to,
        uint256 units,
        uint256,
        uint256,
        bytes32,
        bytes calldata
    ) external {
        transferFrom(from, to, units);
    }
}

abstract contract TokenSteps is Steps {
    address private constant RELAYER = address(0x9002);

    PlainToken private token;
    uint256 internal unit;

    function deployWith(uint8 decimals) internal {
        (token, unit) = (new PlainToken(decimals), 10 ** (18 - decimals));
        deploy("contracts/out/TokenLedger.sol/TokenLedger.json", abi.encode(token, LOCK, 0));
    }

    function open(uint96 amount) internal override {
        token.mint(ALICE, amount / unit);
        VM.prank(ALICE);
        TokenLedger(address(ledger)).addLedger(amount);
    }

    function walletOf(address who) internal view override returns (uint256) {
        return token.balanceOf(who) * unit;
    }

    function payment(uint128 value, uint64 turn) private pure returns (Authorization memory) {
        return Authorization({value: value, turn: turn, validBefore: 0, signature: ""});
    }

    function relay(address relayer, bytes memory data) private returns (bool ok) {
        (ok,) = attempt(relayer, address(serving), data);
    }

    function deposit(uint96 value, uint96 fee, uint64 turn) internal returns (bool) {
        Grant memory none;
        (none.user, none.provider) = (ALICE, PROVIDER);
        token.mint(ALICE, value / unit);
        return relay(RELAYER, abi.encodeCall(TokenInference.deposit, (none, SIGNER, fee, payment(value, turn))));
    }

    function release(uint96 value, uint96 claimed, uint96 fee) internal returns (bool) {
        VM.assume(deposit(value, 0, 0));
        return relay(PROVIDER, abi.encodeCall(TokenInference.release, (ALICE, only(rowFor(claimed)), payment(fee, 1))));
    }

    function exit(uint96 value, uint96 claimed) internal returns (uint256 paid) {
        VM.assume(value != 0 && deposit(value, 0, 0));
        assert(relay(RELAYER, abi.encodeCall(TokenInference.requestExit, (ALICE, PROVIDER, payment(0, 1)))));
        paid = claim(rowFor(claimed));
        VM.warp(block.timestamp + LOCK);
        bool finished = relay(RELAYER, abi.encodeCall(TokenInference.finishExit, (ALICE, PROVIDER, payment(0, 2))));
        assert(finished || paid == value);
    }
}
