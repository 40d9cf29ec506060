package standin;

import com.mongodb.client.gridfs.GridFSBucket;
import com.mongodb.client.gridfs.GridFSBuckets;
import com.mongodb.client.gridfs.model.GridFSUploadOptions;
import com.mongodb.client.model.Filters;
import java.io.IOException;
import org.bson.BsonDocument;
import org.bson.BsonObjectId;
import org.bson.BsonString;
import org.bson.BsonValue;
import org.bson.Document;
import org.restheart.utils.BsonUtils;

/** GridFS buckets. A file's own fields are under `metadata`. */
final class Files {
  private Files() {}

  static void post(Call call) throws IOException {
    var id = call.content().asDocument().get("_id", new BsonObjectId());
    upload(call, id);
    call.answerCreated(id);
  }

  static void byId(Call call) throws IOException {
    var id = call.request().getDocumentId();
    var content = call.content().asDocument();
    var hasFile = call.request().getFileInputStream() != null;
    if (hasFile && call.request().isPatch()) {
      throw Errors.refusal(400, "PATCH changes only the metadata");
    }
    var old = call.collection().find(call.conditions(id)).first();
    if (old != null && call.preconditionFails(etag(old), false)) {
      return;
    }
    if (hasFile) {
      if (old != null) {
        bucket(call).delete(id);
      }
      upload(call, id);
      call.answer(old == null ? 201 : 200, null);
    } else if (old != null) {
      call.collection().updateOne(call.conditions(id), metadataUpdate(call, content));
      call.answer(200, null);
    } else {
      call.answer(404, null);
    }
  }

  static void delete(Call call) {
    var id = call.request().getDocumentId();
    var file = call.collection().find(call.conditions(id)).first();
    if (file == null) {
      call.answer(404, null);
    } else if (!call.preconditionFails(etag(file), false)) {
      bucket(call).delete(id);
      call.answer(204, null);
    }
  }

  /** Ignores `filter`. */
  static void download(Call call) {
    var id = call.request().getDocumentId();
    var file = call.collection().find(Filters.eq(id)).first();
    if (file == null) {
      throw Errors.refusal(404, "the file does not exist");
    }
    if (call.notModified(etag(file))) {
      return;
    }
    var response = call.response();
    var name = file.getString("filename").getValue();
    call.setEtag(etag(file));
    response.setStatusCode(200);
    response.setContentType(text(metadata(file), "contentType", "application/octet-stream"));
    response.setHeader("Content-Length", Long.toString(file.getNumber("length").longValue()));
    response.setHeader("Content-Disposition", "inline; filename=\"" + name + "\"");
    response.setCustomSender(
        () -> bucket(call).downloadToStream(id, response.getExchange().getOutputStream()));
  }

  static BsonValue etag(BsonDocument file) {
    return metadata(file).get("_etag");
  }

  static GridFSBucket bucket(Call call) {
    var name = call.request().getCollectionName();
    return GridFSBuckets.create(call.database(), name.substring(0, name.lastIndexOf('.')));
  }

  /** Writes the chunks first, and leaves them if the id then turns out to be taken. */
  private static void upload(Call call, BsonValue id) throws IOException {
    var metadata = call.content().asDocument();
    metadata.remove("_id");
    metadata.put("_etag", new BsonObjectId());
    var options = new GridFSUploadOptions().metadata(Document.parse(metadata.toJson()));
    try (var content = call.request().getFileInputStream()) {
      if (content == null) {
        throw Errors.refusal(400, "the request has no file");
      }
      bucket(call).uploadFromStream(id, text(metadata, "filename", "file"), content, options);
    }
  }

  /** A body with a `metadata` key is taken as the whole file document, its other keys too. */
  private static BsonDocument metadataUpdate(Call call, BsonDocument body) {
    var whole = body.containsKey("metadata") && !body.containsKey("properties");
    var file = whole ? body : new BsonDocument("metadata", body.get("properties", body));
    var metadata = file.getDocument("metadata");
    metadata.remove("_id");
    metadata.put("_etag", new BsonObjectId());
    if (metadata.isString("filename")) {
      file.put("filename", metadata.get("filename"));
    }
    call.setEtag(etag(file));
    return Writes.update(call.request().isPatch() ? BsonUtils.flatten(file, false) : file);
  }

  private static BsonDocument metadata(BsonDocument file) {
    return file.get("metadata") instanceof BsonDocument metadata ? metadata : new BsonDocument();
  }

  private static String text(BsonDocument document, String key, String usual) {
    return document.get(key) instanceof BsonString text ? text.getValue() : usual;
  }
}
