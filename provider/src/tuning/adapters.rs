//! Finished adapters on the provider's engines, each for its owner alone.

use std::{
    fs::{self, File},
    io,
    path::PathBuf,
};

use infertab_protocol::{
    Address, Fault, FaultCode,
    tuning::{JobId, Stage, archive, sealed::Opener},
};

use super::{Object, TuningService, blocking, on_disk};
use crate::{
    Error,
    accounts::book::JobRecord,
    engine::{Adapter, Engine},
};

impl TuningService {
    /// The inference service that can serve a job's adapter.
    pub(crate) fn serving_service(&self, job: &JobRecord) -> Result<&str, Fault> {
        let same_weights =
            self.offer.model(&job.model).is_some_and(|model| model.root == job.order.model);
        let service = self.config.model(&job.model).and_then(|model| model.serve_on.as_deref());
        service.filter(|_| same_weights).ok_or_else(|| {
            Fault::new(FaultCode::Conflict, "this provider does not serve adapters of this model")
        })
    }

    pub(crate) async fn deploy(
        &self,
        job: &JobRecord,
        service: &str,
        engine: &Engine,
    ) -> Result<(), Fault> {
        let stage = self.accounts.chain.job(job.id()).await.map_err(Error::from)?.stage;
        if stage != Stage::Paid {
            return Err(Fault::new(
                FaultCode::Conflict,
                format!("only a paid job can be deployed, and this one is {stage}"),
            ));
        }
        if let Err(fault) = engine.load(&self.unpack(job).await?).await {
            if job.deployed_on.is_none() {
                self.undeploy(job, Some(engine)).await?;
            }
            return Err(fault);
        }
        Ok(self.accounts.book.deploy_job(job.id(), Some(service)).await?)
    }

    pub(crate) async fn undeploy(
        &self,
        job: &JobRecord,
        engine: Option<&Engine>,
    ) -> Result<(), Error> {
        self.accounts.book.deploy_job(job.id(), None).await?;
        if let Some(engine) = engine {
            engine.unload(&job.id().adapter()).await;
        }
        self.prune_adapters().await
    }

    /// The adapter that `model` names, if it is this user's and is deployed on this service.
    pub(crate) async fn adapter(
        &self,
        user: Address,
        service: &str,
        model: &str,
    ) -> Result<Option<Adapter>, Fault> {
        let Some(id) = model.parse::<JobId>().ok().filter(|id| id.adapter() == model) else {
            return Ok(None);
        };
        let job = self.accounts.book.job(id).await?;
        match job
            .filter(|job| job.order.user == user && job.deployed_on.as_deref() == Some(service))
        {
            Some(job) if self.serving_service(&job).is_ok_and(|name| name == service) => {
                Ok(Some(self.unpack(&job).await?))
            }
            _ => Ok(None),
        }
    }

    fn adapters(&self) -> PathBuf {
        self.config.work.join("adapters")
    }

    /// Decrypts an adapter for the engine, unless this gateway has done so.
    async fn unpack(&self, job: &JobRecord) -> Result<Adapter, Fault> {
        let (id, adapters) = (job.id(), self.adapters());
        let adapter = Adapter { name: id.adapter(), folder: adapters.join(id.to_string()) };
        if adapter.folder.exists() {
            return Ok(adapter);
        }
        let Some(content) = job.deliverable.filter(|_| job.order.signer == self.signer.address())
        else {
            return Err(Fault::new(
                FaultCode::Conflict,
                "the provider has changed its signer, and can no longer decrypt this model",
            ));
        };
        let (_turn, scratch) = (self.unpacking.lock().await, self.scratch()?);
        if !adapter.folder.exists() {
            let (sealed, draft) = (scratch.path().join("sealed"), scratch.path().join("adapter"));
            self.storage.get_file(Object::Model(id, content), &sealed).await?;
            let (secret, folder) = (self.secret(id), adapter.folder.clone());
            blocking(move || {
                fs::create_dir(&draft)?;
                archive::unpack(Opener::new(File::open(sealed)?, secret)?, |name, content| {
                    let mut file = File::create_new(draft.join(name))?;
                    io::copy(content, &mut file).and_then(|_| file.sync_all())
                })?;
                fs::create_dir_all(adapters).and_then(|()| fs::rename(draft, folder))
            })
            .await?;
        }
        Ok(adapter)
    }

    /// Removes the decrypted copies of adapters that are no longer deployed.
    pub(super) async fn prune_adapters(&self) -> Result<(), Error> {
        let _turn = self.unpacking.lock().await;
        for entry in fs::read_dir(self.adapters()).into_iter().flatten().flatten() {
            let Ok(id) = entry.file_name().to_string_lossy().parse() else { continue };
            if self.accounts.book.job(id).await?.is_none_or(|job| job.deployed_on.is_none()) {
                fs::remove_dir_all(entry.path()).map_err(on_disk(&entry.path()))?;
            }
        }
        Ok(())
    }
}
