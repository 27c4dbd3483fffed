// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";
import {FineTuningServing} from "../FineTuningServing.sol";
import {Funds, ILedger, IServing} from "../IServing.sol";
import {SubAccounts} from "../SubAccounts.sol";
import {ITokenLedger} from "./ITokenLedger.sol";
import {TokenSubAccounts} from "./TokenSubAccounts.sol";

/// @notice `FineTuningServing` on a token ledger, which deploys it. Its customers need gas.
contract TokenFineTuning is FineTuningServing, TokenSubAccounts {
    constructor() FineTuningServing(ILedger(msg.sender), ITokenLedger(msg.sender).lockTime()) {}

    /// @inheritdoc FineTuningServing
    function reclaim(address provider, uint256 most) public override {
        Account storage account = _accounts[provider][msg.sender];
        uint96 amount = SafeCast.toUint96(Math.min(most, account.balance));
        account.balance -= amount;
        emit AccountChanged(provider, msg.sender);
        if (amount != 0) _ledger().giveBack(msg.sender, amount);
    }

    function retrieve(address user, address provider) public override(SubAccounts, TokenSubAccounts) {
        super.retrieve(user, provider);
    }

    function withdraw(address payable to) public override(SubAccounts, TokenSubAccounts) {
        super.withdraw(to);
    }

    function fundsOf(address user, address provider)
        public
        view
        override(FineTuningServing, IServing, SubAccounts)
        returns (Funds memory)
    {
        return super.fundsOf(user, provider);
    }

    function _close(bytes32 id, Job storage job, Stage stage, uint256 earned) internal override {
        lockedOf[job.user][job.provider] -= job.fee;
        earningsOf[job.provider] += earned;
        _enter(id, job, stage);
        if (earned != job.fee) _ledger().giveBack(job.user, job.fee - earned);
    }
}
