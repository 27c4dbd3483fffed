// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {EnumerableSet} from "@openzeppelin/contracts/utils/structs/EnumerableSet.sol";
import {SubAccounts} from "./SubAccounts.sol";

/// @notice The fine-tuning services on offer, keyed by provider and name. Every string is a stranger's text.
abstract contract FineTuningCatalog is SubAccounts {
    using EnumerableSet for EnumerableSet.Bytes32Set;

    /// @notice The hardware that a job gets, on the provider's word.
    struct Quota {
        uint32 cpuCount;
        uint32 memoryGb;
        uint32 gpuCount;
        uint32 storageGb;
        string gpuType;
    }

    struct Model {
        string name;
        bytes32 root;
    }

    /// @param pricePerToken For each token of the dataset, in each epoch.
    /// @param share See `Order`, as for `collectTime`.
    struct Offer {
        string name;
        string url;
        string verifiability;
        Quota quota;
        Model[] models;
        uint128 pricePerToken;
        uint128 minimumFee;
        uint16 share;
        uint32 collectTime;
    }

    /// @param occupied Whether a new job would have to wait.
    struct Service {
        address provider;
        address signer;
        uint64 updatedAt;
        bool occupied;
        Offer offer;
    }

    /// @dev The offer is kept ABI-encoded, which makes for much less code than copying its lists.
    struct Listing {
        address provider;
        uint64 updatedAt;
        bool occupied;
        uint16 share;
        uint32 collectTime;
        bytes offer;
    }

    event ServiceUpdated(address indexed provider, string name);
    event ServiceRemoved(address indexed provider, string name);

    error NoService(address provider, string name);
    error InvalidOffer(string field);

    /// @notice The most services in one page.
    uint256 public constant MAX_PAGE = 25;
    /// @notice A share of everything.
    uint16 internal constant WHOLE = 10_000;

    EnumerableSet.Bytes32Set private _all;
    mapping(address provider => EnumerableSet.Bytes32Set) private _byProvider;
    mapping(bytes32 key => Listing) private _listings;

    /// @notice Adds or replaces one of the caller's services. Call `setSigner` first.
    function putService(Offer calldata offer) external {
        require(signerOf[msg.sender] != address(0), UnknownProvider(msg.sender));
        // Bounded sizes keep one provider from making a page too dear to read.
        _checkLength(offer.name, 64, "name");
        _checkLength(offer.url, 256, "url");
        _checkLength(offer.verifiability, 32, "verifiability");
        require(bytes(offer.quota.gpuType).length <= 64, InvalidOffer("gpuType"));
        require(offer.models.length != 0 && offer.models.length <= 16, InvalidOffer("models"));
        for (uint256 i; i < offer.models.length; ++i) {
            _checkLength(offer.models[i].name, 128, "models");
        }
        // Delivering rubbish must never pay as well as delivering a model.
        require(offer.share <= WHOLE / 2, InvalidOffer("share"));
        require(offer.collectTime >= 1 hours && offer.collectTime <= 30 days, InvalidOffer("collectTime"));

        bytes32 key = _key(msg.sender, offer.name);
        _all.add(key);
        _byProvider[msg.sender].add(key);
        Listing storage listing = _listings[key];
        (listing.provider, listing.updatedAt) = (msg.sender, uint64(block.timestamp));
        (listing.share, listing.collectTime, listing.offer) = (offer.share, offer.collectTime, abi.encode(offer));
        emit ServiceUpdated(msg.sender, offer.name);
    }

    function setOccupied(string calldata name, bool occupied) external {
        _listing(msg.sender, name).occupied = occupied;
        emit ServiceUpdated(msg.sender, name);
    }

    /// @notice Removes one of the caller's services. Its jobs go on.
    function removeService(string calldata name) external {
        bytes32 key = _key(msg.sender, name);
        require(_all.remove(key), NoService(msg.sender, name));
        _byProvider[msg.sender].remove(key);
        delete _listings[key];
        emit ServiceRemoved(msg.sender, name);
    }

    function getService(address provider, string calldata name) external view returns (Service memory) {
        return _service(_listing(provider, name));
    }

    /// @notice A page of services. A removal reorders the list, so read all pages at one block.
    /// @param provider Whose services to list, or zero for everyone's.
    function listServices(address provider, uint256 offset, uint256 limit)
        external
        view
        returns (Service[] memory page, uint256 total)
    {
        EnumerableSet.Bytes32Set storage keys = provider == address(0) ? _all : _byProvider[provider];
        total = keys.length();
        page = new Service[](Math.min(Math.min(limit, MAX_PAGE), Math.saturatingSub(total, offset)));
        for (uint256 i; i < page.length; ++i) {
            page[i] = _service(_listings[keys.pos(offset + i)]);
        }
    }

    function _listing(address provider, string calldata name) internal view returns (Listing storage listing) {
        listing = _listings[_key(provider, name)];
        require(listing.provider != address(0), NoService(provider, name));
    }

    function _service(Listing storage listing) private view returns (Service memory) {
        return Service({
            provider: listing.provider,
            signer: signerOf[listing.provider],
            updatedAt: listing.updatedAt,
            occupied: listing.occupied,
            offer: abi.decode(listing.offer, (Offer))
        });
    }

    function _key(address provider, string calldata name) private pure returns (bytes32) {
        return keccak256(abi.encode(provider, name));
    }

    function _checkLength(string calldata text, uint256 most, string memory field) private pure {
        require(bytes(text).length != 0 && bytes(text).length <= most, InvalidOffer(field));
    }
}
