// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {MessageHashUtils} from "@openzeppelin/contracts/utils/cryptography/MessageHashUtils.sol";
import {VM} from "../../script/Vm.sol";
import {InferenceServing} from "../../src/InferenceServing.sol";
import {Grant, Messages} from "../../src/Messages.sol";
import {Authorization} from "../../src/token/ITokenLedger.sol";
import {TokenInference} from "../../src/token/TokenInference.sol";
import {TokenLedger} from "../../src/token/TokenLedger.sol";
import {Vouchers} from "../Vouchers.sol";
import {IUsdc, Usdc} from "./Usdc.sol";

/// A ledger in USDC with two providers, and Alice with 5 USDC.
abstract contract TokenMarket is Vouchers {
    uint128 internal constant UNIT = 1e12;
    uint128 internal constant FEE = 0.01e18;
    address internal constant RELAYER = address(0x9002);
    bytes32 private constant RECEIVE_TYPE = keccak256(
        "ReceiveWithAuthorization(address from,address to,uint256 value,uint256 validAfter,uint256 validBefore,bytes32 nonce)"
    );

    IUsdc internal usdc = Usdc.install();
    TokenLedger internal ledger = ledgerOf(address(usdc));
    TokenInference internal inference = ledger.INFERENCE();

    constructor() {
        VM.warp(1_800_000_000);
        serving = inference;
        ledger.deployFineTuning(VM.getCode("TokenFineTuning.sol:TokenFineTuning"));
        VM.prank(PROVIDER);
        serving.setSigner(SIGNER);
        VM.prank(RELAYER);
        serving.setSigner(SIGNER);
        usdc.mint(alice, 5e6);
    }

    function ledgerOf(address token) internal returns (TokenLedger) {
        bytes32 fineTuning = keccak256(VM.getCode("TokenFineTuning.sol:TokenFineTuning"));
        return TokenLedger(VM.deployCode("TokenLedger.sol:TokenLedger", abi.encode(token, LOCK, fineTuning)));
    }

    function walletOf(address who) internal view returns (uint256) {
        return usdc.balanceOf(who) * UNIT;
    }

    function signForUsdc(uint256 key, bytes32 structHash) internal view returns (bytes memory) {
        (uint8 v, bytes32 r, bytes32 s) =
            VM.sign(key, MessageHashUtils.toTypedDataHash(usdc.DOMAIN_SEPARATOR(), structHash));
        return abi.encodePacked(r, s, v);
    }

    function authorize(uint256 key, TokenInference.Step step, address provider, bytes32 terms, uint128 value)
        internal
        view
        returns (Authorization memory payment, bytes32 nonce)
    {
        address user = VM.addr(key);
        (payment.value, payment.turn) = (value, inference.turnOf(user, provider));
        payment.validBefore = uint64(VM.getBlockTimestamp() + 10 minutes);
        nonce = keccak256(abi.encode(step, provider, payment.turn, payment.validBefore, terms));
        payment.signature = signForUsdc(
            key, keccak256(abi.encode(RECEIVE_TYPE, user, ledger, value / UNIT, 0, payment.validBefore, nonce))
        );
    }

    /// For a deposit of `amount` and the fee.
    function paymentFor(uint256 key, Grant memory grant, uint128 amount)
        internal
        view
        returns (Authorization memory, bytes32 nonce)
    {
        bytes32 terms = keccak256(abi.encode(Messages.hashGrant(grant), SIGNER, FEE));
        return authorize(key, TokenInference.Step.Deposit, grant.provider, terms, amount + FEE);
    }

    function feeFor(uint256 key, TokenInference.Step step, address provider, address relayer)
        internal
        view
        returns (Authorization memory fee)
    {
        (fee,) = authorize(key, step, provider, bytes32(uint256(uint160(relayer))), FEE);
    }

    function currentGrant(address user, address provider, uint128 cap) internal view returns (Grant memory grant) {
        grant = grantOf(user, cap);
        (grant.provider, grant.epoch) = (provider, serving.standingOf(user, provider, new Grant[](0)).epoch);
    }

    /// Alice's deposit, with a grant for all of it.
    function open(uint128 amount) internal returns (Grant memory grant) {
        grant = currentGrant(alice, PROVIDER, amount);
        (Authorization memory payment,) = paymentFor(ALICE_KEY, grant, amount);
        VM.prank(PROVIDER);
        inference.deposit(grant, SIGNER, FEE, payment);
    }

    function release(uint256 key, address provider, InferenceServing.Claim[] memory rows) internal {
        Authorization memory fee = feeFor(key, TokenInference.Step.Release, provider, provider);
        address user = VM.addr(key);
        VM.prank(provider);
        inference.release(user, rows, fee);
    }

    function exit(uint256 key, TokenInference.Step step, address provider) internal {
        Authorization memory fee = feeFor(key, step, provider, RELAYER);
        address user = VM.addr(key);
        VM.prank(RELAYER);
        if (step == TokenInference.Step.RequestExit) inference.requestExit(user, provider, fee);
        else inference.finishExit(user, provider, fee);
    }

    function refusedWith(string memory reason) internal {
        VM.expectRevert(abi.encodeWithSignature("Error(string)", reason));
    }
}
