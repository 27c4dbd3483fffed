//! Datasets: OpenAI's `files`, and uploads in parts.

use axum::{
    Json,
    body::Body,
    extract::{
        Multipart, Path,
        multipart::{Field, MultipartRejection},
    },
    http::{
        HeaderMap,
        header::{CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
    },
    response::{IntoResponse, Response},
};
use infertab_protocol::{
    Fault, FaultCode,
    tuning::{
        DatasetFile, Missing, PART,
        dataset::{DatasetError, MAX_BYTES},
    },
};
use serde_json::{Value, json};
use tokio::{fs::File, io::AsyncWriteExt, sync::SemaphorePermit, time::timeout};

use super::{Caller, Refusal, invalid, json, read};
use crate::{Error, accounts::admit::too_many, config::seconds, tuning::Object};

/// Room for a form's boundaries and its other fields.
const FORM_OVERHEAD: u64 = 64 << 10;

fn object(file: DatasetFile) -> Value {
    let mut object = json!(file);
    (object["object"], object["purpose"], object["status"]) =
        (json!("file"), json!("fine-tune"), json!("processed"));
    object
}

fn arrival(caller: &Caller) -> Result<SemaphorePermit<'_>, Fault> {
    let busy = |_| Fault::new(FaultCode::Unavailable, too_many("uploads at once").message);
    caller.tuning_service.arriving.try_acquire().map_err(busy)
}

pub(super) async fn upload(
    caller: Caller,
    headers: HeaderMap,
    form: Result<Multipart, MultipartRejection>,
) -> Result<Json<Value>, Refusal> {
    let mut form =
        form.map_err(|_| invalid("the body must be a multipart form with `file` and `purpose`"))?;
    let length =
        headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse::<u64>().ok());
    if length.is_some_and(|length| length > MAX_BYTES + FORM_OVERHEAD) {
        return Err(too_large().into());
    }
    caller.tuning_service.require_funds(caller.user).await?;
    let (_turn, scratch) = (arrival(&caller)?, caller.tuning_service.scratch()?);
    let path = scratch.path().join("upload");
    let receive = async {
        let (mut filename, mut purpose) = (None, Vec::new());
        while let Some(field) = form.next_field().await.map_err(broken)? {
            match field.name() {
                Some("file") if filename.is_none() => {
                    filename = Some(field.file_name().unwrap_or("dataset.jsonl").to_owned());
                    copy(field, &mut File::create(&path).await.map_err(unwritable)?).await?;
                }
                Some("purpose") => purpose = field.bytes().await.map_err(broken)?.into(),
                _ => {}
            }
        }
        filename
            .filter(|_| purpose == b"fine-tune")
            .ok_or_else(|| invalid("the form needs a `file`, and a `purpose` of fine-tune"))
    };
    // As long as the largest dataset gets when it comes in parts.
    let patience = seconds(caller.gateway.limits.slow_seconds)
        * (length.unwrap_or(MAX_BYTES).div_ceil(PART) as u32).max(1);
    let too_slow = |_| {
        Fault::new(
            FaultCode::TooSlow,
            "the upload took too long. `infertab finetune upload` sends parts, and can resume",
        )
    };
    let filename = timeout(patience, receive).await.map_err(too_slow)??;
    Ok(Json(object(caller.tuning_service.upload(caller.user, &filename, &path).await?)))
}

/// What the whole form may take.
pub(super) const MAX_FORM: usize = (MAX_BYTES + FORM_OVERHEAD) as usize;

async fn copy(mut field: Field<'_>, file: &mut File) -> Result<(), Fault> {
    while let Some(piece) = field.chunk().await.map_err(broken)? {
        file.write_all(&piece).await.map_err(unwritable)?;
    }
    file.flush().await.map_err(unwritable)
}

fn too_large() -> Fault {
    Fault::new(
        FaultCode::TooLarge,
        format!("the dataset cannot be used: {}", DatasetError::TooLarge),
    )
}

fn broken(error: axum::extract::multipart::MultipartError) -> Fault {
    if error.status() == 413 { too_large() } else { invalid("the form is malformed, or broke off") }
}

fn unwritable(error: std::io::Error) -> Fault {
    Error::Storage(error.to_string()).into()
}

pub(super) async fn transfer(caller: Caller, body: Body) -> Result<Json<Missing>, Refusal> {
    Ok(Json(caller.tuning_service.transfer(caller.user, json(&caller.gateway, body).await?).await?))
}

pub(super) async fn import(caller: Caller, body: Body) -> Result<Json<Value>, Refusal> {
    let import = json(&caller.gateway, body).await?;
    Ok(Json(json!({"file": caller.tuning_service.import(caller.user, import).await?})))
}

pub(super) async fn part(
    caller: Caller,
    Path((id, number)): Path<(String, String)>,
    body: Body,
) -> Result<Json<Value>, Refusal> {
    let file = caller.tuning_service.any_file(caller.user, &id).await?;
    let _turn = arrival(&caller)?;
    let bytes = read(&caller.gateway, body, PART as usize, |_| Ok(())).await?;
    caller.tuning_service.put_part(&file, &number, bytes).await?;
    Ok(Json(json!({"stored": true})))
}

pub(super) async fn list(caller: Caller) -> Result<Json<Value>, Refusal> {
    let files = caller.tuning_service.accounts.book.files(caller.user).await?;
    let files: Vec<Value> = files.iter().filter_map(|file| file.whole().map(object)).collect();
    Ok(Json(json!({"object": "list", "data": files, "has_more": false})))
}

pub(super) async fn retrieve(
    caller: Caller,
    Path(id): Path<String>,
) -> Result<Json<Value>, Refusal> {
    Ok(Json(object(caller.tuning_service.file(caller.user, &id).await?)))
}

pub(super) async fn content(caller: Caller, Path(id): Path<String>) -> Result<Response, Refusal> {
    let file = caller.tuning_service.file(caller.user, &id).await?;
    download(&caller, Object::Dataset(file.id), file.bytes).await
}

/// An object of `size` bytes, from the `offset` in the query on.
pub(super) async fn download(
    caller: &Caller,
    object: Object,
    size: u64,
) -> Result<Response, Refusal> {
    let offset = caller.number("offset", 0)?;
    if offset >= size {
        return Err(invalid(format!("`offset` must be below {size}")).into());
    }
    let body = Body::from_stream(caller.tuning_service.storage.read(object, offset).await?);
    Ok(([(CONTENT_TYPE, "application/octet-stream"), (X_CONTENT_TYPE_OPTIONS, "nosniff")], body)
        .into_response())
}

pub(super) async fn delete(caller: Caller, Path(id): Path<String>) -> Result<Json<Value>, Refusal> {
    caller.tuning_service.delete_file(caller.user, &id).await?;
    Ok(Json(json!({"id": id, "object": "file", "deleted": true})))
}
