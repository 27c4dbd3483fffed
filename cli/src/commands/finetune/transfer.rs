//! How a dataset reaches its provider and a model its owner: directly, or through 0G Storage.

use std::{io::Cursor, path::Path};

use anyhow::Result;
use infertab_broker::{
    Broker,
    tuning::{Content, DatasetFile, Feature, JobId, Seller},
};
use infertab_dataset::Prepared;
use infertab_zerog::storage::Plan;

use crate::{
    commands::storage,
    output::{bytes_bar, describe, note, waiting},
    settings::Settings,
};

#[derive(Clone, Copy)]
pub(super) enum Way<'a> {
    Direct,
    Storage(&'a Settings),
}

impl Way<'_> {
    pub(super) async fn upload(
        self,
        seller: &Seller,
        dataset: &Prepared<'_>,
        name: &str,
    ) -> Result<DatasetFile> {
        let Self::Storage(settings) = self else {
            let bar = bytes_bar("Uploading", dataset.bytes.len() as u64);
            return Ok(seller
                .upload_prepared(dataset, name, |held| bar.set_position(held))
                .await?);
        };
        // Storage is paid for, so all that could make the provider refuse comes first.
        seller.require(Feature::Storage).await?;
        seller.check_fit(dataset).await?;
        let uploader = settings.uploader().await?;
        let (file, secret) = uploader.seal(Cursor::new(&dataset.bytes))?;
        let plan = Plan::whole(file).await?;
        uploader.upload(&plan).await?;
        let sealed = Content { root: plan.roots()[0], size: plan.size() };
        let import = seller.import(dataset, name, sealed, secret);
        Ok(waiting("The provider is fetching the dataset", import).await?)
    }

    /// The time to collect a model runs out, so the provider is asked for it when 0G Storage fails.
    pub(super) async fn download(self, broker: &Broker, id: JobId, path: &Path) -> Result<Content> {
        let tuning = broker.fine_tuning();
        let content = tuning.deliverable(id).await?;
        if let (Self::Storage(settings), false) = (self, path.exists()) {
            let network = settings.storage(Some(broker.chain().rpc()))?;
            let roots = [content.root];
            let fetch = || storage::download(&network, &roots, Some(content.size), path);
            let publish_and_fetch = async {
                waiting("The provider is storing the model", tuning.publish(id)).await?;
                fetch().await
            };
            // A model that is there already needs no provider.
            if fetch().await.is_ok() || publish_and_fetch.await.inspect_err(fall_back).is_ok() {
                note(format!("The encrypted model is on 0G Storage, as {}.", content.root));
            }
        }
        let bar = bytes_bar("Downloading", content.size);
        Ok(tuning.download(id, path, |held| bar.set_position(held)).await?)
    }
}

fn fall_back(error: &anyhow::Error) {
    let cause = infertab_protocol::text::one_line(&describe(error));
    note(format!("warning: the model comes from the provider, since 0G Storage failed: {cause}"));
}
