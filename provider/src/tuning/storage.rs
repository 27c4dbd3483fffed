//! Datasets and encrypted models, in a folder or a bucket.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use infertab_protocol::{
    storage::Content,
    tuning::{FileId, JobId},
};
use object_store::{
    GetOptions, ObjectStore, ObjectStoreExt, buffered::BufWriter, local::LocalFileSystem,
    path::Path,
};
use tokio::{fs::File, io::AsyncWriteExt};

use super::{on_disk, private_folder};
use crate::{Error, config};

pub(crate) struct Storage(Arc<dyn ObjectStore>);

#[derive(Clone, Copy)]
pub(crate) enum Object {
    Dataset(FileId),
    Part(FileId, u64),
    /// Its content is in its name, so a second training of one job never overwrites a delivery.
    Model(JobId, Content),
}

impl Object {
    fn path(self) -> Path {
        Path::from(match self {
            Self::Dataset(id) => format!("datasets/{id}"),
            Self::Part(id, number) => format!("parts/{id}/{number}"),
            Self::Model(id, content) => format!("models/{id}/{:x}", content.root),
        })
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self::Storage(error.to_string())
    }
}

impl Storage {
    pub(super) async fn open(location: &config::Storage) -> Result<Self, Error> {
        let store: Arc<dyn ObjectStore> = match location {
            config::Storage::Folder(path) => {
                private_folder(path)?;
                Arc::new(
                    LocalFileSystem::new_with_prefix(path)?
                        .with_fsync(true)
                        .with_automatic_cleanup(true),
                )
            }
            #[cfg(not(feature = "s3"))]
            config::Storage::S3(_) => {
                let absent = "this program is built without infertab-provider's `s3` feature";
                return Err(Error::Storage(absent.into()));
            }
            #[cfg(feature = "s3")]
            config::Storage::S3(url) => {
                use object_store::{
                    ClientConfigKey,
                    aws::{AmazonS3Builder, AmazonS3ConfigKey},
                    prefix::PrefixStore,
                };

                let mut bucket = AmazonS3Builder::from_env().with_url(url.as_str());
                // The default of 30 seconds covers a whole body, and a dataset or a model takes longer.
                if std::env::var_os("AWS_TIMEOUT").is_none() {
                    let key = AmazonS3ConfigKey::Client(ClientConfigKey::Timeout);
                    bucket = bucket.with_config(key, "15m");
                }
                let bucket = bucket.build()?;
                let prefix = Path::from_url_path(url.path()).map_err(object_store::Error::from)?;
                Arc::new(PrefixStore::new(bucket, prefix))
            }
        };
        store.put(&"writable".into(), "yes".into()).await?;
        Ok(Self(store))
    }

    pub(super) async fn put(&self, object: Object, bytes: Bytes) -> Result<(), Error> {
        self.0.put(&object.path(), bytes.into()).await?;
        Ok(())
    }

    pub(super) async fn put_file(
        &self,
        object: Object,
        path: &std::path::Path,
    ) -> Result<(), Error> {
        let mut writer = BufWriter::new(self.0.clone(), object.path()).with_max_concurrency(4);
        let copy = async {
            tokio::io::copy(&mut File::open(path).await?, &mut writer).await?;
            writer.shutdown().await
        };
        copy.await.map_err(on_disk(path))
    }

    pub(super) async fn get(&self, object: Object) -> Result<Bytes, Error> {
        Ok(self.0.get(&object.path()).await?.bytes().await?)
    }

    pub(super) async fn get_file(
        &self,
        object: Object,
        path: &std::path::Path,
    ) -> Result<(), Error> {
        let (mut pieces, mut file) =
            (self.read(object, 0).await?, File::create(path).await.map_err(on_disk(path))?);
        while let Some(piece) = pieces.try_next().await? {
            file.write_all(&piece).await.map_err(on_disk(path))?;
        }
        file.flush().await.map_err(on_disk(path))
    }

    pub(crate) async fn read(
        &self,
        object: Object,
        offset: u64,
    ) -> Result<BoxStream<'static, object_store::Result<Bytes>>, Error> {
        let options = GetOptions::new().with_range((offset > 0).then_some(offset..));
        Ok(self.0.get_opts(&object.path(), options).await?.into_stream())
    }

    /// The numbers of the parts that have arrived.
    pub(super) async fn parts(&self, id: FileId) -> Result<Vec<u64>, Error> {
        let parts: Vec<_> = self.0.list(Some(&format!("parts/{id}").into())).try_collect().await?;
        Ok(parts.iter().filter_map(|part| part.location.filename()?.parse().ok()).collect())
    }

    pub(super) async fn remove_parts(&self, id: FileId) -> Result<(), Error> {
        self.remove_folder(format!("parts/{id}")).await
    }

    pub(super) async fn remove_dataset(&self, id: FileId) -> Result<(), Error> {
        self.remove_parts(id).await?;
        gone(self.0.delete(&Object::Dataset(id).path()).await)
    }

    pub(super) async fn remove_models(&self, id: JobId) -> Result<(), Error> {
        self.remove_folder(format!("models/{id}")).await
    }

    async fn remove_folder(&self, folder: String) -> Result<(), Error> {
        let paths = self.0.list(Some(&folder.into())).map_ok(|object| object.location).boxed();
        self.0.delete_stream(paths).collect::<Vec<_>>().await.into_iter().try_for_each(gone)
    }
}

fn gone<T>(result: object_store::Result<T>) -> Result<(), Error> {
    match result {
        Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
