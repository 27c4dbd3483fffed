// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";
import {ReentrancyGuardTransient} from "@openzeppelin/contracts/utils/ReentrancyGuardTransient.sol";
import {VM} from "../../script/Vm.sol";
import {InferenceServing} from "../../src/InferenceServing.sol";
import {Grant} from "../../src/Messages.sol";
import {Authorization} from "../../src/token/ITokenLedger.sol";
import {TokenInference} from "../../src/token/TokenInference.sol";
import {TokenLedger} from "../../src/token/TokenLedger.sol";
import {TokenMarket} from "./TokenMarket.sol";

contract OddToken is ERC20("Odd", "ODD") {
    uint8 private places = 18;
    uint256 private toll;
    bytes private callback;

    function behave(uint8 newPlaces, uint256 newToll, bytes calldata newCallback) external {
        (places, toll, callback) = (newPlaces, newToll, newCallback);
        _mint(msg.sender, 1e20);
    }

    function decimals() public view override returns (uint8) {
        return places;
    }

    function transferFrom(address from, address to, uint256 value) public override returns (bool) {
        if (callback.length != 0) {
            (bool ok, bytes memory reason) = to.call(callback);
            assembly ("memory-safe") {
                if iszero(ok) { revert(add(reason, 32), mload(reason)) }
            }
        }
        _transfer(from, to, value - toll);
        return true;
    }
}

contract AwkwardTokensTest is TokenMarket {
    string private constant BLACKLISTED = "Blacklistable: account is blacklisted";

    Grant private grant;
    OddToken private odd;

    function setUp() public {
        grant = open(1e18);
        odd = new OddToken();
    }

    function claimsWorkAndNoReleaseDoes(string memory reason) private {
        VM.assertEq(claim(grant, 0.5e18), 0.5e18);
        Authorization memory fee = feeFor(ALICE_KEY, TokenInference.Step.Release, PROVIDER, PROVIDER);
        VM.startPrank(PROVIDER);
        refusedWith(reason);
        inference.release(alice, new InferenceServing.Claim[](0), fee);
    }

    function test_whileTheTokenIsPausedClaimsWorkAndWithdrawalsDoNot() public {
        usdc.pause();
        claimsWorkAndNoReleaseDoes("Pausable: paused");
        refusedWith("Pausable: paused");
        serving.withdraw(payable(PROVIDER));
    }

    function test_aBlacklistedCustomerHoldsUpNoClaimAndNoEarnings() public {
        usdc.blacklist(alice);
        claimsWorkAndNoReleaseDoes(BLACKLISTED);
        serving.withdraw(payable(PROVIDER));
        VM.assertEq(walletOf(PROVIDER), 0.5e18 + FEE);
    }

    function test_aBlacklistedLedgerPaysNobody() public {
        usdc.blacklist(address(ledger));
        claimsWorkAndNoReleaseDoes(BLACKLISTED);
        refusedWith(BLACKLISTED);
        serving.withdraw(payable(PROVIDER));
    }

    function test_aTokenWithoutAuthorizationsIsDepositedWithGas() public {
        odd.behave(18, 0, "");
        ledger = ledgerOf(address(odd));
        ledger.addLedger(7);
        ledger.refund(3, alice);
        VM.assertEq(odd.balanceOf(alice), 3);
        VM.assertEq(ledger.getLedger(address(this)).available, 4);
    }

    function test_aTokenThatTakesAFeeIsRefused() public {
        odd.behave(18, 1, "");
        ledger = ledgerOf(address(odd));
        VM.expectRevert(abi.encodeWithSelector(TokenLedger.InexactTransfer.selector));
        ledger.addLedger(7);
    }

    function test_aTokenCannotReenterADeposit() public {
        odd.behave(18, 0, abi.encodeCall(TokenLedger.depositFor, (address(this), 0)));
        ledger = ledgerOf(address(odd));
        VM.expectRevert(abi.encodeWithSelector(ReentrancyGuardTransient.ReentrancyGuardReentrantCall.selector));
        ledger.addLedger(7);
    }

    function test_moreThanEighteenDecimalsAreRefused() public {
        odd.behave(19, 0, "");
        VM.expectRevert(abi.encodeWithSelector(TokenLedger.TooManyDecimals.selector, 19));
        this.deployForOdd();
    }

    function deployForOdd() external {
        ledgerOf(address(odd));
    }

    function test_aDepositOfAFractionOfAUnitIsRefused() public {
        VM.expectRevert(abi.encodeWithSelector(TokenLedger.NotWholeUnits.selector, UNIT));
        ledger.addLedger(UNIT + 1);
    }

    function test_tokensThatAreSentDirectlyBelongToNobody() public {
        usdc.mint(address(ledger), 1e6);
        open(1e18);
        release(ALICE_KEY, PROVIDER, new InferenceServing.Claim[](0));
        VM.assertEq(walletOf(alice), 5e18 - 3 * FEE);
        VM.assertEq(walletOf(address(ledger)), ledger.heldBy(address(serving)) + 1e18);
    }
}
