package standin;

import com.mongodb.MongoCommandException;
import java.util.List;
import java.util.Map;
import org.bson.BsonArray;
import org.bson.BsonDocument;
import org.bson.BsonString;
import org.bson.BsonValue;
import org.restheart.exchange.BadRequestException;
import org.restheart.exchange.InvalidMetadataException;
import org.restheart.exchange.QueryVariableNotBoundException;
import org.restheart.mongodb.utils.StagesInterpolator;
import org.restheart.mongodb.utils.StagesInterpolator.STAGE_OPERATOR;
import org.restheart.mongodb.utils.VarsInterpolator.VAR_OPERATOR;
import org.restheart.security.AggregationPipelineSecurityChecker;

/** The stages in a collection's properties. They ignore `filter`, and trust every variable. */
final class Pipelines {
  /** As in RESTHeart's default configuration. */
  private static final AggregationPipelineSecurityChecker CHECKER =
      new AggregationPipelineSecurityChecker(
          Map.of(
              "enabled", true,
              "stageBlacklist", List.of("$out", "$merge", "$lookup", "$graphLookup", "$unionWith"),
              "operatorBlacklist", List.of("$where", "$function", "$accumulator")));

  private Pipelines() {}

  static void aggregate(Call call) {
    var stages = stages(call, "aggrs", call.request().getAggregationOperation());
    try {
      var results = call.collection().aggregate(stages).into(new BsonArray());
      call.answer(200, Envelope.results(call, results));
    } catch (MongoCommandException failure) {
      throw new BadRequestException("the aggregation failed", 422, failure);
    }
  }

  /** The definition called `uri` in the list `kind`, with the request's variables put in. */
  static List<BsonDocument> stages(Call call, String kind, String uri) {
    var request = call.request();
    var definition =
        request.getCollectionProps().getArray(kind, new BsonArray()).stream()
            .map(BsonValue::asDocument)
            .filter(candidate -> new BsonString(uri).equals(candidate.get("uri")))
            .findFirst()
            .orElseThrow(() -> Errors.refusal(404, "no such pipeline"));
    if (definition.containsKey("notify_when")) {
      throw Errors.notImitated("notify_when");
    }
    var variables = request.getAggregationVars();
    StagesInterpolator.injectAvars(request, variables);
    try {
      var stages =
          StagesInterpolator.interpolate(
              VAR_OPERATOR.$var, STAGE_OPERATOR.$ifvar, definition.getArray("stages"), variables);
      CHECKER.validatePipelineOrThrow(new BsonArray(stages), request.getDBName());
      return stages;
    } catch (QueryVariableNotBoundException unbound) {
      throw new BadRequestException("the pipeline cannot run", 400, unbound);
    } catch (SecurityException forbidden) {
      throw Errors.refusal(403, forbidden.getMessage());
    } catch (InvalidMetadataException invalid) {
      throw new BadRequestException("the pipeline is not valid", 422, invalid);
    }
  }
}
