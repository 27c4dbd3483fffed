// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {EnumerableSet} from "@openzeppelin/contracts/utils/structs/EnumerableSet.sol";
import {SubAccounts} from "./SubAccounts.sol";

/// @notice The inference services on offer, keyed by provider and name. Anyone may list one, so every
/// string here is a stranger's text.
abstract contract InferenceCatalog is SubAccounts {
    using EnumerableSet for EnumerableSet.Bytes32Set;

    /// @param url The OpenAI base URL.
    /// @param inputPrice Per token, in the coin's smallest unit, like the other two prices.
    /// @param credit How far a user's bill may run ahead of their vouchers.
    /// @param defaultMaxTokens The output limit of a request that sets none.
    struct Offer {
        string name;
        string serviceType;
        string url;
        string model;
        string verifiability;
        uint128 inputPrice;
        uint128 cachedInputPrice;
        uint128 outputPrice;
        uint128 credit;
        uint32 defaultMaxTokens;
    }

    struct Service {
        address provider;
        address signer;
        uint64 updatedAt;
        Offer offer;
    }

    struct Listing {
        address provider;
        uint64 updatedAt;
        Offer offer;
    }

    event ServiceUpdated(address indexed provider, string name);
    event ServiceRemoved(address indexed provider, string name);

    error NoService(address provider, string name);
    error InvalidOffer(string field);

    /// @notice The most services in one page.
    uint256 public constant MAX_PAGE = 100;

    EnumerableSet.Bytes32Set private _all;
    mapping(address provider => EnumerableSet.Bytes32Set) private _byProvider;
    mapping(bytes32 key => Listing) private _listings;

    /// @notice Adds or replaces one of the caller's services. Call `setSigner` first.
    function putService(Offer calldata offer) external {
        require(signerOf[msg.sender] != address(0), UnknownProvider(msg.sender));
        // Bounded strings keep one provider from making a page too dear to read.
        _checkLength(offer.name, 64, "name");
        _checkLength(offer.serviceType, 32, "serviceType");
        _checkLength(offer.url, 256, "url");
        _checkLength(offer.model, 128, "model");
        _checkLength(offer.verifiability, 32, "verifiability");
        require(offer.cachedInputPrice <= offer.inputPrice, InvalidOffer("cachedInputPrice"));
        require(offer.defaultMaxTokens != 0, InvalidOffer("defaultMaxTokens"));

        bytes32 key = _key(msg.sender, offer.name);
        _all.add(key);
        _byProvider[msg.sender].add(key);
        Listing storage listing = _listings[key];
        listing.provider = msg.sender;
        listing.updatedAt = uint64(block.timestamp);
        listing.offer = offer;
        emit ServiceUpdated(msg.sender, offer.name);
    }

    /// @notice Removes one of the caller's services. Sub-accounts and vouchers are not touched.
    function removeService(string calldata name) external {
        bytes32 key = _key(msg.sender, name);
        require(_all.remove(key), NoService(msg.sender, name));
        _byProvider[msg.sender].remove(key);
        delete _listings[key];
        emit ServiceRemoved(msg.sender, name);
    }

    function getService(address provider, string calldata name) external view returns (Service memory) {
        bytes32 key = _key(provider, name);
        require(_all.contains(key), NoService(provider, name));
        return _service(key);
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
            page[i] = _service(keys.pos(offset + i));
        }
    }

    function _service(bytes32 key) private view returns (Service memory) {
        Listing storage listing = _listings[key];
        return Service({
            provider: listing.provider,
            signer: signerOf[listing.provider],
            updatedAt: listing.updatedAt,
            offer: listing.offer
        });
    }

    function _key(address provider, string calldata name) private pure returns (bytes32) {
        return keccak256(abi.encode(provider, name));
    }

    function _checkLength(string calldata text, uint256 most, string memory field) private pure {
        require(bytes(text).length != 0 && bytes(text).length <= most, InvalidOffer(field));
    }
}
