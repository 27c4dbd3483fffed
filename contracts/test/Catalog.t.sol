// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.30;

import {VM} from "../script/Vm.sol";
import {InferenceCatalog} from "../src/InferenceCatalog.sol";
import {SubAccounts} from "../src/SubAccounts.sol";
import {Market} from "./Market.sol";

contract CatalogTest is Market {
    function put(InferenceCatalog.Offer memory offer) private {
        VM.prank(PROVIDER);
        serving.putService(offer);
    }

    function test_putReplacesAndRemoveForgets() public {
        InferenceCatalog.Offer memory offer = offerOf("chat");
        put(offer);
        offer.outputPrice = 9;
        put(offer);
        VM.assertEq(serving.getService(PROVIDER, "chat").offer.outputPrice, 9);
        VM.assertEq(serving.getService(PROVIDER, "chat").signer, SIGNER);

        VM.expectRevert(abi.encodeWithSelector(InferenceCatalog.NoService.selector, address(this), "chat"));
        serving.removeService("chat");
        VM.prank(PROVIDER);
        serving.removeService("chat");
        (, uint256 total) = serving.listServices(address(0), 0, 10);
        VM.assertEq(total, 0);
    }

    function test_pagesAreBoundedAndFilterByProvider() public {
        for (uint256 i; i < 103; ++i) {
            put(offerOf(VM.toString(i)));
        }
        serving.setSigner(address(1));
        serving.putService(offerOf("other"));
        (InferenceCatalog.Service[] memory page, uint256 total) = serving.listServices(address(0), 0, 1000);
        VM.assertEq(page.length, 100);
        VM.assertEq(total, 104);
        (page,) = serving.listServices(PROVIDER, 100, 100);
        VM.assertEq(page.length, 3);
        VM.assertEq(page[2].offer.name, "102");
        (page,) = serving.listServices(PROVIDER, type(uint256).max, 100);
        VM.assertEq(page.length, 0);
    }

    function test_aBadOfferNamesItsField() public {
        VM.expectRevert(abi.encodeWithSelector(InferenceCatalog.InvalidOffer.selector, "name"));
        put(offerOf(string(new bytes(65))));
        InferenceCatalog.Offer memory offer = offerOf("chat");
        offer.cachedInputPrice = 2;
        VM.expectRevert(abi.encodeWithSelector(InferenceCatalog.InvalidOffer.selector, "cachedInputPrice"));
        put(offer);
    }

    function test_aChangedSignerNeedsANewAcknowledgement() public {
        open(alice, 10, 5);
        VM.prank(PROVIDER);
        serving.setSigner(address(2));
        VM.assertEq(serving.acknowledgedSigner(alice, PROVIDER), SIGNER);
        VM.startPrank(alice);
        VM.expectRevert(abi.encodeWithSelector(SubAccounts.SignerMismatch.selector, address(2), SIGNER));
        serving.acknowledgeSigner(PROVIDER, SIGNER);
        serving.acknowledgeSigner(PROVIDER, address(2));
        VM.assertEq(serving.acknowledgedSigner(alice, PROVIDER), address(2));
    }
}
