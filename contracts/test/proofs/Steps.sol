// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../../script/Vm.sol";
import {Balances} from "../../src/Balances.sol";
import {InferenceServing} from "../../src/InferenceServing.sol";

/// What one user and one provider can do, for halmos, to which `ecrecover` can return anything.
abstract contract Steps {
    uint32 internal constant LOCK = 1 days;
    address internal constant PROVIDER = address(0x9001);
    address internal constant SIGNER = address(0x5161);
    address internal constant ALICE = address(0xa11ce);

    Balances internal ledger;
    InferenceServing internal serving;

    /// Gives Alice `amount`, and opens her ledger with it.
    function open(uint96 amount) internal virtual;

    /// What an address holds, with 18 decimals.
    function walletOf(address who) internal view virtual returns (uint256);

    function deploy(string memory artifact, bytes memory arguments) internal {
        bytes memory code = bytes.concat(VM.getCode(artifact), arguments);
        assembly ("memory-safe") {
            sstore(ledger.slot, create(0, add(code, 32), mload(code)))
        }
        (, bytes memory result) = attempt(ALICE, address(ledger), abi.encodeWithSignature("INFERENCE()"));
        serving = abi.decode(result, (InferenceServing));
        VM.prank(PROVIDER);
        serving.setSigner(SIGNER);
    }

    /// halmos drops a path that reverts, so a step that must work is made with this and asserted.
    function attempt(address who, address to, bytes memory data) internal returns (bool ok, bytes memory result) {
        VM.prank(who);
        return to.call(data);
    }

    function fund(uint96 amount, uint96 moved) internal {
        open(amount);
        VM.prank(ALICE);
        ledger.transfer(serving, PROVIDER, moved, SIGNER);
    }

    /// A row for any amount, under no limit of its own.
    function rowFor(uint96 amount) internal pure returns (InferenceServing.Claim memory row) {
        (row.user, row.device, row.cap, row.expiry) = (ALICE, SIGNER, type(uint128).max, type(uint64).max);
        (row.total, row.upTo, row.grantSignature) = (amount, amount, new bytes(65));
    }

    function only(InferenceServing.Claim memory row) internal pure returns (InferenceServing.Claim[] memory rows) {
        rows = new InferenceServing.Claim[](1);
        rows[0] = row;
    }

    function claim(InferenceServing.Claim memory row) internal returns (uint256 paid) {
        (bool ok, bytes memory result) = attempt(PROVIDER, address(serving), abi.encodeCall(serving.claim, only(row)));
        assert(ok);
        return abi.decode(result, (uint256));
    }

    function ask(uint256 amount) internal returns (bool ok) {
        (ok,) = attempt(ALICE, address(ledger), abi.encodeCall(ledger.requestRetrieval, (serving, PROVIDER, amount)));
    }

    function retrieve() internal returns (bool ok) {
        (ok,) = attempt(ALICE, address(ledger), abi.encodeCall(ledger.retrieve, (serving, PROVIDER)));
    }

    function payOut(uint96 amount, uint96 moved, uint96 claimed, uint96 refunded) internal {
        fund(amount, moved);
        claim(rowFor(claimed));
        attempt(ALICE, address(ledger), abi.encodeWithSignature("refund(uint128,address)", refunded, ALICE));
        attempt(PROVIDER, address(serving), abi.encodeCall(serving.withdraw, payable(PROVIDER)));
    }

    /// The provider changes its signer and claims any amount, and does nothing to help.
    function leaveAlone(uint96 amount, uint96 claimed) internal returns (uint256 paid) {
        VM.assume(amount != 0);
        fund(amount, amount);
        assert(ask(type(uint256).max));
        attempt(PROVIDER, address(serving), abi.encodeCall(serving.setSigner, PROVIDER));
        paid = claim(rowFor(claimed));
        VM.warp(block.timestamp + LOCK);
        assert(retrieve() || paid == amount);
        (bool deleted,) = attempt(ALICE, address(ledger), abi.encodeWithSignature("deleteLedger()"));
        assert(deleted);
    }

    function balance() internal view returns (uint256) {
        return serving.fundsOf(ALICE, PROVIDER).balance;
    }

    function available() internal view returns (uint128 amount) {
        (, amount) = ledger.availableOf(ALICE);
    }

    /// The contracts hold what their books say, and with the wallets that is all there ever was.
    function assertConserved(uint256 amount) internal view {
        (uint256 inLedger, uint256 inServing) = (walletOf(address(ledger)), walletOf(address(serving)));
        (uint256 hers, uint256 his) = (walletOf(ALICE), walletOf(PROVIDER));
        (uint256 free, uint256 placed, uint256 earned) = (available(), balance(), serving.earningsOf(PROVIDER));
        unchecked {
            assert(inLedger + inServing == free + placed + earned);
            assert(inLedger + inServing + hers + his == amount);
        }
    }
}
