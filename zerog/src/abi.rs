//! The parts of 0G's contracts that buyers and sellers call.

alloy::sol! {
    struct Ledger { address user; uint256 availableBalance; uint256 totalBalance; string additionalInfo; }
    struct ServiceInfo { address serviceAddress; address serviceContract; string serviceType; string version; string fullName; string description; bool isRecommended; uint256 registeredAt; }
    struct Refund { uint256 index; uint256 amount; uint256 createdAt; bool processed; }

    interface LedgerManager {
        function getServiceInfo(address service) external view returns (ServiceInfo);
        function getLedger(address user) external view returns (Ledger);
        function getLedgerProviders(address user, string serviceName) external view returns (address[]);
        function depositFund() external payable;
        function refund(uint256 amount) external;
        function transferFund(address provider, string serviceName, uint256 amount) external;
        function retrieveFund(address[] providers, string serviceName) external;
    }

    interface Inference {
        struct Account { address user; address provider; uint256 nonce; uint256 balance; uint256 pendingRefund; Refund[] refunds; string additionalInfo; bool acknowledged; uint256 validRefundsLength; uint256 generation; uint256 revokedBitmap; }
        struct Service { address provider; string serviceType; string url; uint256 inputPrice; uint256 outputPrice; uint256 updatedAt; string model; string verifiability; string additionalInfo; address teeSignerAddress; bool teeSignerAcknowledged; }
        struct ServiceParams { string serviceType; string url; string model; string verifiability; uint256 inputPrice; uint256 outputPrice; string additionalInfo; address teeSignerAddress; }
        struct Settlement { address user; address provider; uint256 totalFee; bytes32 requestsHash; uint256 nonce; bytes signature; }

        function getService(address provider) external view returns (Service);
        function getAllServices(uint256 offset, uint256 limit) external view returns (Service[] services, uint256 total);
        function getAccount(address user, address provider) external view returns (Account);
        function lockTime() external view returns (uint256);
        function acknowledgeTEESigner(address provider, bool acknowledged) external;
        function revokeToken(address provider, uint8 tokenId) external;
        function revokeAllTokens(address provider) external;
        function addOrUpdateService(ServiceParams params) external payable;
        function removeService() external;
        function settleFeesWithTEE(Settlement[] settlements) external returns (uint8[]);

        event TEESettlementResult(address indexed user, uint8 status, uint256 unsettledAmount);
    }

    struct TEESettlement { bytes32 requestsHash; uint256 nonce; address provider; address user; uint256 totalFee; }

    interface Tuning {
        struct Quota { uint256 cpuCount; uint256 nodeMemory; uint256 gpuCount; uint256 nodeStorage; string gpuType; }
        struct Service { address provider; string url; Quota quota; uint256 pricePerToken; bool occupied; string[] models; address teeSignerAddress; bool teeSignerAcknowledged; }
        struct Deliverable { string id; bytes modelRootHash; bytes encryptedSecret; bool acknowledged; uint248 timestamp; bool settled; }
        struct Account { address user; address provider; uint256 nonce; uint256 balance; uint256 pendingRefund; Refund[] refunds; string additionalInfo; Deliverable[] deliverables; uint256 validRefundsLength; uint256 deliverablesHead; uint256 deliverablesCount; bool acknowledged; }

        function getService(address provider) external view returns (Service);
        function getAllServices() external view returns (Service[]);
        function getAccount(address user, address provider) external view returns (Account);
        function getDeliverable(address user, address provider, string id) external view returns (Deliverable);
        function acknowledgeDeliverable(address provider, string id) external;
    }

    interface Refusals {
        error AccountNotExists(address user, address provider);
        error DeliverableNotExists(string id);
        error InsufficientAvailableBalance(uint256 available, uint256 needed);
        error InsufficientBalance(address user);
        error InsufficientStake(uint256 given, uint256 needed);
        error LedgerNotExists(address user);
        error MinimumDepositRequired(uint256 given, uint256 needed);
        error ServiceNotExist(address provider);
        error ServiceNotRegistered(address service);
        error TooManyProvidersForService(uint256 count, uint256 most);
        error TooManyRefunds(address user, address provider);
        error ZeroAmountNotAllowed();
    }
}
