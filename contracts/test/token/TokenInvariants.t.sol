// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {MessageHashUtils} from "@openzeppelin/contracts/utils/cryptography/MessageHashUtils.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {VM} from "../../script/Vm.sol";
import {FineTuningCatalog} from "../../src/FineTuningCatalog.sol";
import {FineTuningServing} from "../../src/FineTuningServing.sol";
import {InferenceServing} from "../../src/InferenceServing.sol";
import {Funds} from "../../src/IServing.sol";
import {Grant, Messages} from "../../src/Messages.sol";
import {Order, Orders} from "../../src/Orders.sol";
import {Authorization} from "../../src/token/ITokenLedger.sol";
import {TokenInference} from "../../src/token/TokenInference.sol";
import {TokenMarket} from "./TokenMarket.sol";

/// Three users and two providers act in any order, with gas and without, in amounts that are no whole units.
contract TokenInvariantsTest is TokenMarket {
    struct Selectors {
        address target;
        bytes4[] selectors;
    }

    uint256 private constant USERS = 3;
    uint256 private constant WEALTH = 1000e18;
    uint128 private constant ODD = 777_777_777_777_777;
    uint256 private constant SIGNER_KEY = 0x5167;

    address[2] private providers = [PROVIDER, RELAYER];
    FineTuningServing private tuning = FineTuningServing(ledger.FINE_TUNING());
    Grant[] private grants;
    bytes32[] private jobs;
    mapping(bytes32 id => uint256) private highestSigned;
    mapping(bytes32 id => uint256) private paidOn;
    mapping(address user => uint256) private paidBy;

    function setUp() public {
        FineTuningCatalog.Offer memory offer;
        (offer.name, offer.url, offer.verifiability, offer.share, offer.collectTime) = ("t", "u", "v", 1000, LOCK);
        offer.models = new FineTuningCatalog.Model[](1);
        offer.models[0].name = "base";
        VM.startPrank(PROVIDER);
        tuning.setSigner(VM.addr(SIGNER_KEY));
        tuning.putService(offer);
        VM.stopPrank();
        for (uint256 i; i < USERS; ++i) {
            usdc.mint(userAt(i), WEALTH / UNIT);
            VM.startPrank(userAt(i));
            usdc.approve(address(ledger), type(uint256).max);
            ledger.addLedger(2e18);
            VM.stopPrank();
        }
    }

    function targetContracts() public view returns (address[] memory targets) {
        targets = new address[](1);
        targets[0] = address(this);
    }

    function targetSelectors() public view returns (Selectors[] memory targets) {
        bytes4[] memory steps = new bytes4[](9);
        (steps[0], steps[1], steps[2]) = (this.deposit.selector, this.refund.selector, this.move.selector);
        (steps[3], steps[4], steps[5]) = (this.depart.selector, this.spend.selector, this.order.selector);
        (steps[6], steps[7], steps[8]) = (this.close.selector, this.wait.selector, this.withdraw.selector);
        targets = new Selectors[](1);
        targets[0] = Selectors({target: address(this), selectors: steps});
    }

    function keyAt(uint256 seed) private pure returns (uint256) {
        return seed % USERS + 1;
    }

    function userAt(uint256 seed) private pure returns (address) {
        return VM.addr(keyAt(seed));
    }

    function someOf(address user, uint8 seed) private view returns (uint128) {
        return SafeCast.toUint128(Math.min(seed * ODD, ledger.getLedger(user).available));
    }

    function signForTuning(uint256 key, bytes32 structHash) private view returns (bytes memory) {
        bytes32 domain = MessageHashUtils.toDomainSeparator(
            0x0f, keccak256("infertab"), keccak256("1"), block.chainid, address(tuning), 0
        );
        (uint8 v, bytes32 r, bytes32 s) = VM.sign(key, MessageHashUtils.toTypedDataHash(domain, structHash));
        return abi.encodePacked(r, s, v);
    }

    function deposit(uint8 user, uint8 provider, uint16 units) external {
        Grant memory grant = currentGrant(userAt(user), providers[provider % 2], units * UNIT);
        (Authorization memory payment,) = paymentFor(keyAt(user), grant, grant.cap);
        inference.deposit(grant, SIGNER, FEE, payment);
        paidBy[grant.user] += FEE;
        grants.push(grant);
    }

    function refund(uint8 user, uint8 seed) external {
        uint128 amount = someOf(userAt(user), seed);
        VM.prank(userAt(user));
        ledger.refund(amount, userAt(user));
    }

    function move(uint8 user, uint8 provider, uint8 seed) external {
        uint128 amount = someOf(userAt(user), seed);
        VM.prank(userAt(user));
        ledger.transfer(serving, providers[provider % 2], amount, SIGNER);
    }

    function depart(uint8 user, uint8 seed, bool helped) external {
        address provider = providers[seed % 2];
        Funds memory funds = serving.fundsOf(userAt(user), provider);
        if (funds.balance == 0) return;
        bool unlocked = funds.pendingRefund != 0 && funds.unlockAt <= VM.getBlockTimestamp();
        if (helped) release(keyAt(user), provider, new InferenceServing.Claim[](0));
        else exit(keyAt(user), unlocked ? TokenInference.Step.FinishExit : TokenInference.Step.RequestExit, provider);
        paidBy[userAt(user)] += FEE;
    }

    function spend(uint8 seed, uint8 total, uint8 upTo, bool forge) external {
        if (grants.length == 0) return;
        Grant memory grant = grants[seed % grants.length];
        bytes32 id = Messages.hashGrant(grant);
        InferenceServing.Claim memory row = rowOf(ALICE_KEY, grant, total * ODD / 8);
        highestSigned[id] = Math.max(highestSigned[id], row.total);
        row.upTo = upTo * ODD / 8;
        if (forge) row.total = row.upTo;
        uint256 paid = claimAs(grant.provider, row);
        paidOn[id] += paid;
        paidBy[grant.user] += paid;
    }

    function order(uint8 user, uint8 seed, bool deliver) external {
        Order memory terms;
        (terms.user, terms.provider, terms.signer) = (userAt(user), PROVIDER, VM.addr(SIGNER_KEY));
        (terms.service, terms.fee, terms.share, terms.collectTime) = ("t", someOf(terms.user, seed), 1000, LOCK);
        terms.acceptBy = terms.deadline = uint64(VM.getBlockTimestamp() + LOCK);
        terms.nonce = bytes32(jobs.length);
        bytes32 id = Orders.hashOrder(terms);
        jobs.push(id);
        VM.prank(terms.user);
        ledger.transfer(tuning, PROVIDER, terms.fee, terms.signer);
        VM.startPrank(PROVIDER);
        tuning.accept(terms, signForTuning(keyAt(user), id));
        if (deliver) tuning.deliver(id, id, 1, signForTuning(SIGNER_KEY, Orders.hashDelivery(id, id, 1)));
        VM.stopPrank();
    }

    function close(uint8 seed) external {
        if (jobs.length != 0) closeIfDue(seed % jobs.length);
    }

    function closeIfDue(uint256 index) private {
        FineTuningServing.Job memory job = tuning.getJobs(jobs)[index];
        if (job.stage >= FineTuningServing.Stage.Paid || job.due >= VM.getBlockTimestamp()) return;
        tuning.expire(jobs[index]);
        if (job.stage == FineTuningServing.Stage.Delivered) paidBy[job.user] += job.fee / 10;
    }

    function wait(uint32 time) external {
        pass(time % (2 * LOCK));
    }

    function withdraw(uint8 provider) external {
        VM.startPrank(providers[provider % 2]);
        serving.withdraw(payable(providers[provider % 2]));
        tuning.withdraw(payable(providers[provider % 2]));
        VM.stopPrank();
    }

    function invariant_theLedgerHoldsWhatItOwesToTheLastFraction() public view {
        uint256 available;
        uint256 forInference = serving.earningsOf(PROVIDER) + serving.earningsOf(RELAYER);
        uint256 forTuning = tuning.earningsOf(PROVIDER);
        for (uint256 i; i < USERS; ++i) {
            address user = userAt(i);
            available += ledger.getLedger(user).available;
            forInference += serving.fundsOf(user, PROVIDER).balance + serving.fundsOf(user, RELAYER).balance;
            forTuning += tuning.fundsOf(user, PROVIDER).balance;
            VM.assertEq(walletOf(user) + ledger.getLedger(user).total, WEALTH - paidBy[user]);
        }
        VM.assertEq(ledger.heldBy(address(serving)), forInference);
        VM.assertEq(ledger.heldBy(address(tuning)), forTuning);
        VM.assertEq(walletOf(address(ledger)), available + forInference + forTuning);
    }

    function invariant_noClaimPassesAVoucherOrACap() public view {
        for (uint256 i; i < grants.length; ++i) {
            bytes32 id = Messages.hashGrant(grants[i]);
            VM.assertEq(stateOf(grants[i]).claimed, paidOn[id]);
            VM.assertLe(paidOn[id], highestSigned[id]);
            VM.assertLe(paidOn[id], grants[i].cap);
        }
    }

    /// From wherever a run has ended, users get all but a fraction of a unit out alone.
    function afterInvariant() public {
        pass(LOCK + 1);
        for (uint256 i; i < jobs.length; ++i) {
            closeIfDue(i);
        }
        for (uint256 i; i < USERS; ++i) {
            VM.startPrank(userAt(i));
            for (uint256 p; p < 2; ++p) {
                if (serving.fundsOf(userAt(i), providers[p]).balance == 0) continue;
                ledger.requestRetrieval(serving, providers[p], type(uint256).max);
                pass(LOCK);
                ledger.retrieve(serving, providers[p]);
            }
            ledger.deleteLedger();
            VM.stopPrank();
            VM.assertEq(usdc.balanceOf(userAt(i)), (WEALTH - paidBy[userAt(i)]) / UNIT);
        }
    }
}
