package standin;

import com.mongodb.client.model.Aggregates;
import com.mongodb.client.model.Filters;
import java.util.List;
import org.bson.BsonArray;
import org.bson.BsonDocument;

/** A collection's `jsonSchema`. MongoDB, which also speaks draft 4, does the validating. */
final class Schemas {
  private Schemas() {}

  static void require(Call call, BsonDocument document) {
    if (!allows(call, document)) {
      throw violation();
    }
  }

  static boolean allows(Call call, BsonDocument document) {
    if (!(call.request().getCollectionProps().get("jsonSchema") instanceof BsonDocument setting)) {
      return true;
    }
    var store = call.database().getCollection("_schemas", BsonDocument.class);
    var schema = store.find(Filters.eq(setting.get("schemaId"))).first();
    schema.keySet().removeAll(List.of("_id", "_etag"));
    var alone = new BsonDocument("$literal", new BsonArray(List.of(document)));
    var stages =
        List.of(new BsonDocument("$documents", alone), Aggregates.match(Filters.jsonSchema(schema)));
    return call.database().aggregate(stages).first() != null;
  }

  static RuntimeException violation() {
    return Errors.refusal(400, "the document violates the schema");
  }
}
