package standin;

import static org.restheart.utils.BsonUtils.document;

import com.mongodb.MongoBulkWriteException;
import com.mongodb.bulk.BulkWriteError;
import com.mongodb.bulk.BulkWriteInsert;
import com.mongodb.bulk.BulkWriteResult;
import com.mongodb.bulk.BulkWriteUpsert;
import com.mongodb.client.model.BulkWriteOptions;
import com.mongodb.client.model.DeleteManyModel;
import com.mongodb.client.model.InsertOneModel;
import com.mongodb.client.model.ReplaceOneModel;
import com.mongodb.client.model.ReplaceOptions;
import com.mongodb.client.model.UpdateManyModel;
import com.mongodb.client.model.WriteModel;
import java.util.ArrayList;
import java.util.List;
import java.util.stream.Stream;
import org.bson.BsonArray;
import org.bson.BsonDocument;
import org.bson.BsonObjectId;
import org.bson.BsonString;
import org.restheart.exchange.ExchangeKeys.WRITE_MODE;
import org.restheart.exchange.MongoRequest;
import org.restheart.exchange.MongoResponse;
import org.restheart.utils.RepresentationUtils;

/** Writes to many documents. */
final class Bulk {
  private Bulk() {}

  static void post(Call call) {
    var mode = call.request().getWriteMode();
    var options = new ReplaceOptions().upsert(mode == WRITE_MODE.UPSERT);
    var etag = new BsonObjectId();
    var writes = new ArrayList<WriteModel<BsonDocument>>();
    for (var element : call.content().asArray()) {
      if (element instanceof BsonDocument document) {
        Schemas.require(call, document);
        document.putIfAbsent("_id", new BsonObjectId());
        document.put("_etag", etag);
        writes.add(
            mode == WRITE_MODE.INSERT
                ? new InsertOneModel<>(document)
                : new ReplaceOneModel<>(call.conditions(document.get("_id")), document, options));
      }
    }
    run(call, writes);
    call.setEtag(etag);
  }

  /** Leaves `_etag` as it was, and heeds no schema. */
  static void patch(Call call) {
    var update = Writes.update(call.content().asDocument());
    run(call, List.of(new UpdateManyModel<>(call.conditions(), update)));
  }

  static void delete(Call call) {
    run(call, List.of(new DeleteManyModel<>(call.conditions())));
  }

  static void answerPartial(
      MongoRequest request, MongoResponse response, MongoBulkWriteException partial) {
    var errors = new BsonArray(partial.getWriteErrors().stream().map(Bulk::error).toList());
    response.setStatusCode(207);
    response.setContent(summary(request, partial.getWriteResult()).append("errors", errors));
  }

  private static void run(Call call, List<WriteModel<BsonDocument>> writes) {
    var result = call.collection().bulkWrite(writes, new BulkWriteOptions().ordered(false));
    call.answer(200, Envelope.bulk(call, summary(call.request(), result)));
  }

  private static BsonDocument summary(MongoRequest request, BulkWriteResult result) {
    var links =
        Stream.concat(
                result.getUpserts().stream().map(BulkWriteUpsert::getId),
                result.getInserts().stream().map(BulkWriteInsert::getId))
            .map(id -> new BsonString(RepresentationUtils.getReferenceLink(request.getPath(), id)))
            .toList();
    return document()
        .put("inserted", links.size())
        .put("links", new BsonArray(links))
        .put("deleted", result.getDeletedCount())
        .put("modified", result.getModifiedCount())
        .put("matched", result.getMatchedCount())
        .get();
  }

  private static BsonDocument error(BulkWriteError error) {
    var entry = document().put("index", error.getIndex());
    if (error.getCode() == 2) {
      return entry.put("httpStatus", 400).put("message", error.getMessage()).get();
    }
    if (error.getCode() == 11000 && error.getMessage().contains("index: _id_ ")) {
      return entry.put("httpStatus", 409).get();
    }
    entry.put("mongodbErrorCode", error.getCode()).put("httpStatus", 404);
    return entry.put("message", "MongoDB error " + error.getCode()).get();
  }
}
