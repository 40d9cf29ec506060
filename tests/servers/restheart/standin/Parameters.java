package standin;

import java.util.Deque;
import java.util.List;
import java.util.Locale;
import java.util.Optional;
import org.bson.BsonArray;
import org.bson.BsonBoolean;
import org.bson.BsonDateTime;
import org.bson.BsonDocument;
import org.bson.BsonMaxKey;
import org.bson.BsonMinKey;
import org.bson.BsonNull;
import org.bson.BsonObjectId;
import org.bson.BsonString;
import org.bson.BsonValue;
import org.bson.types.ObjectId;
import org.restheart.exchange.ExchangeKeys.DOC_ID_TYPE;
import org.restheart.exchange.ExchangeKeys.HAL_MODE;
import org.restheart.exchange.ExchangeKeys.REPRESENTATION_FORMAT;
import org.restheart.exchange.MongoRequest;
import org.restheart.exchange.MongoResponse;
import org.restheart.utils.BsonUtils;

/** Checks the query parameters and hands them to the request, which interprets them. */
record Parameters(MongoRequest request, MongoResponse response) {
  static void read(MongoRequest request, MongoResponse response) {
    var parameters = new Parameters(request, response);
    parameters.names();
    parameters.presentation();
    parameters.selection();
    parameters.variables();
    parameters.id();
  }

  private void names() {
    if (request.getDBName() != null && request.isDbNameInvalid()
        || request.getCollectionName() != null && request.isCollectionNameInvalid()) {
      throw Errors.refusal(400, "illegal database or collection name");
    }
    if (request.isReservedResource()) {
      throw Errors.refusal(403, "reserved resource");
    }
    if (all("sid") != null) {
      throw Errors.notImitated("sessions");
    }
  }

  private void presentation() {
    request.setPage(number("page", 1, 1, Integer.MAX_VALUE));
    request.setPagesize(number("pagesize", 100, 0, 1000));
    request.setCount(all("count") != null);
    request.setEstimatedCount(
        all("count") != null && "estimated".equalsIgnoreCase(all("count").getFirst()));
    request.setHalMode(required("hal", HAL_MODE.COMPACT));
    var format = choice("rep", REPRESENTATION_FORMAT.STANDARD);
    if (format.isEmpty()) {
      response.addWarning("illegal rep parameter " + all("rep").getFirst());
    }
    request.setRepresentationFormat(format.orElse(REPRESENTATION_FORMAT.STANDARD));
  }

  private void selection() {
    request.setSortBy(filled(all("sort_by") != null ? "sort_by" : "sort"));
    request.setHint(filled("hint"));
    request.setKeys(filled("keys"));
    request.setFilter(filled("filter"));
    objects("keys");
    for (var filter : objects("filter")) {
      if (filter.isEmpty() || usesWhere(filter)) {
        throw illegal("filter", filter.toJson());
      }
    }
    if (request.isBulkDocuments() && request.getFilter() == null) {
      throw Errors.refusal(400, "a bulk write needs a filter parameter");
    }
    objects("shardkey").forEach(request::setShardKey);
  }

  /** As with `/mongo/aggregation-check-operators: false`. */
  private void variables() {
    var variables = objects("avars").stream().findFirst().orElseGet(BsonDocument::new);
    request.setAggregationVars(variables);
  }

  private void id() {
    var type = required("id_type", DOC_ID_TYPE.STRING_OID);
    var text = request.getDocumentIdRaw();
    request.setDocIdType(type);
    if (text != null && !request.isPost()) {
      try {
        request.setDocumentId(special(text).orElseGet(() -> typed(text, type)));
      } catch (RuntimeException malformed) {
        throw Errors.refusal(400, "the document id is not a valid " + type);
      }
    }
  }

  private static Optional<BsonValue> special(String id) {
    return Optional.ofNullable(
        switch (id.toLowerCase(Locale.ROOT)) {
          case "_minkey" -> new BsonMinKey();
          case "_maxkey" -> new BsonMaxKey();
          case "_null" -> BsonNull.VALUE;
          case "_true" -> BsonBoolean.TRUE;
          case "_false" -> BsonBoolean.FALSE;
          default -> null;
        });
  }

  private static BsonValue typed(String id, DOC_ID_TYPE type) {
    return switch (type) {
      case STRING_OID -> typed(id, ObjectId.isValid(id) ? DOC_ID_TYPE.OID : DOC_ID_TYPE.STRING);
      case OID -> new BsonObjectId(new ObjectId(id));
      case STRING -> new BsonString(id);
      case NUMBER -> BsonUtils.parse(id).asNumber();
      case DATE -> {
        var value = BsonUtils.parse(id);
        yield value.isDateTime() ? value : new BsonDateTime(value.asNumber().longValue());
      }
      case MINKEY, MAXKEY, NULL -> special("_" + type).orElseThrow();
      case BOOLEAN -> special(id).orElseThrow();
    };
  }

  private static boolean usesWhere(BsonValue filter) {
    return switch (filter) {
      case BsonDocument document ->
          document.containsKey("$where")
              || document.values().stream().anyMatch(Parameters::usesWhere);
      case BsonArray array -> array.stream().anyMatch(Parameters::usesWhere);
      default -> false;
    };
  }

  private Deque<String> all(String name) {
    return request.getQueryParameters().get(name);
  }

  private Deque<String> filled(String name) {
    if (all(name) != null && all(name).contains("")) {
      throw illegal(name, "");
    }
    return all(name);
  }

  private List<BsonDocument> objects(String name) {
    return all(name) == null ? List.of() : all(name).stream().map(v -> object(name, v)).toList();
  }

  private static BsonDocument object(String name, String text) {
    try {
      return BsonUtils.parse(text).asDocument();
    } catch (RuntimeException malformed) {
      throw illegal(name, text);
    }
  }

  private int number(String name, int usual, int least, int most) {
    try {
      var number = all(name) == null ? usual : Integer.parseInt(all(name).getFirst());
      if (number < least || number > most) {
        throw illegal(name, "out of range");
      }
      return number;
    } catch (NumberFormatException malformed) {
      throw illegal(name, "not a number");
    }
  }

  /** Empty if the parameter names none of the constants. */
  private <E extends Enum<E>> Optional<E> choice(String name, E usual) {
    var text = all(name) == null ? "" : all(name).getFirst().strip().toUpperCase(Locale.ROOT);
    try {
      return Optional.of(text.isEmpty() ? usual : Enum.valueOf(usual.getDeclaringClass(), text));
    } catch (IllegalArgumentException unknown) {
      return Optional.empty();
    }
  }

  private <E extends Enum<E>> E required(String name, E usual) {
    return choice(name, usual).orElseThrow(() -> illegal(name, "unknown value"));
  }

  private static RuntimeException illegal(String name, String detail) {
    return Errors.refusal(400, "illegal " + name + " parameter: " + detail);
  }
}
