package standin;

import com.mongodb.client.model.Filters;
import com.mongodb.client.model.FindOneAndReplaceOptions;
import com.mongodb.client.model.FindOneAndUpdateOptions;
import com.mongodb.client.model.ReturnDocument;
import java.util.ArrayList;
import java.util.List;
import org.bson.BsonArray;
import org.bson.BsonDateTime;
import org.bson.BsonDocument;
import org.bson.BsonObjectId;
import org.bson.BsonValue;
import org.bson.conversions.Bson;
import org.restheart.exchange.ExchangeKeys.DOC_ID_TYPE;
import org.restheart.exchange.ExchangeKeys.WRITE_MODE;
import org.restheart.exchange.MongoRequest;
import org.restheart.utils.BsonUtils;

/**
 * Writes to one document. Like RESTHeart, these compare `If-Match` only after they have written,
 * and put the old document back if it was wrong. They look for the document and then write, and
 * answer 200 even if it has stopped matching in between.
 */
final class Writes {
  private static final Bson NO_DOCUMENT = Filters.exists("_id", false);

  private Writes() {}

  static void post(Call call) {
    var request = call.request();
    var id = call.content().asDocument().get("_id");
    if (MongoRequest.isReservedDocumentId(request.getType(), id)) {
      throw Errors.refusal(403, "reserved resource");
    }
    var generated = List.of(DOC_ID_TYPE.OID, DOC_ID_TYPE.STRING_OID);
    if (id == null
        && (request.getWriteMode() == WRITE_MODE.UPDATE
            || !generated.contains(request.getDocIdType()))) {
      throw Errors.refusal(400, "the body needs an _id");
    }
    write(call, id, call.content());
  }

  static void byId(Call call) {
    var id = call.request().getDocumentId();
    var content = call.content();
    if (call.request().isPatch() && content instanceof BsonDocument fields && fields.isEmpty()) {
      throw Errors.refusal(400, "the body is empty");
    }
    if (content instanceof BsonDocument fields) {
      if (!fields.get("_id", id).equals(id)) {
        throw Errors.refusal(400, "the _id in the body is not the one in the path");
      }
      fields.put("_id", id);
    }
    write(call, id, content);
  }

  static void delete(Call call) {
    var old = call.collection().findOneAndDelete(call.conditions(call.request().getDocumentId()));
    if (old == null) {
      call.answer(404, null);
    } else if (call.preconditionFails(old.get("_etag"), false)) {
      call.collection().insertOne(old);
    } else {
      call.answer(204, null);
    }
  }

  /** Moves plain keys into `$set`, where they win over what is there. */
  static BsonDocument update(BsonDocument body) {
    var update = new BsonDocument();
    var plain = new BsonDocument();
    body.forEach((key, value) -> (BsonUtils.isUpdateOperator(key) ? update : plain).put(key, value));
    if (!plain.isEmpty()) {
      update.putIfAbsent("$set", new BsonDocument());
      if (update.get("$set") instanceof BsonDocument set) {
        set.putAll(plain);
      }
    }
    return update;
  }

  private static void write(Call call, BsonValue id, BsonValue content) {
    if (!call.request().isPatch()) {
      Schemas.require(call, content.asDocument());
    }
    var mode = call.request().getWriteMode();
    var etag = new BsonObjectId();
    var conditions = id == null ? Filters.and(NO_DOCUMENT, call.conditions()) : call.conditions(id);
    var target = mode == WRITE_MODE.INSERT ? NO_DOCUMENT : conditions;
    var old = call.collection().find(target).first();
    if (old == null && mode == WRITE_MODE.UPDATE) {
      call.setEtag(etag);
      call.answer(404, null);
      return;
    }
    BsonDocument stored;
    try {
      stored =
          call.request().isPatch()
              ? patch(call, target, content, etag)
              : replace(call, target, content.asDocument().append("_etag", etag));
    } catch (IllegalArgumentException invalid) {
      throw Errors.refusal(400, invalid.getMessage());
    }
    if (call.request().isPatch() && stored != null && !Schemas.allows(call, stored)) {
      undo(call, stored, old);
      throw Schemas.violation();
    }
    call.setEtag(etag);
    if (old == null && call.request().isPost()) {
      call.answerCreated(stored.get("_id"));
    } else if (old != null && call.preconditionFails(old.get("_etag"), false)) {
      undo(call, new BsonDocument("_id", id).append("_etag", etag), old);
    } else {
      call.answer(old == null ? 201 : 200, null);
    }
  }

  private static void undo(Call call, BsonDocument written, BsonDocument old) {
    var version = new BsonDocument("_id", written.get("_id")).append("_etag", written.get("_etag"));
    if (old == null) {
      call.collection().deleteOne(version);
    } else {
      call.collection().replaceOne(version, old);
    }
  }

  private static BsonDocument patch(Call call, Bson target, BsonValue content, BsonValue etag) {
    var options =
        new FindOneAndUpdateOptions()
            .upsert(call.request().getWriteMode() != WRITE_MODE.UPDATE)
            .returnDocument(ReturnDocument.AFTER);
    if (!(content instanceof BsonArray stages)) {
      var update = update(content.asDocument().append("_etag", etag));
      return call.collection().findOneAndUpdate(target, update, options);
    }
    var pipeline = new ArrayList<>(stages.stream().map(BsonValue::asDocument).toList());
    pipeline.add(new BsonDocument("$set", new BsonDocument("_etag", etag)));
    return call.collection().findOneAndUpdate(target, pipeline, options);
  }

  private static BsonDocument replace(Call call, Bson target, BsonDocument document) {
    var mode = call.request().getWriteMode();
    var dated = document.remove("$currentDate");
    if (dated != null) {
      var now = new BsonDateTime(System.currentTimeMillis());
      dated.asDocument().keySet().forEach(field -> document.put(field, now));
    }
    if (mode == WRITE_MODE.INSERT) {
      return document.append("_id", call.collection().insertOne(document).getInsertedId());
    }
    var options =
        new FindOneAndReplaceOptions()
            .upsert(mode == WRITE_MODE.UPSERT)
            .returnDocument(ReturnDocument.AFTER);
    var expanded = dated == null ? document : BsonUtils.unflatten(document).asDocument();
    return call.collection().findOneAndReplace(target, expanded, options);
  }
}
