import static java.nio.charset.StandardCharsets.UTF_8;
import static org.springframework.kafka.support.KafkaHeaders.*;

import java.math.BigInteger;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.*;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.*;
import org.springframework.context.annotation.AnnotationConfigApplicationContext;
import org.springframework.kafka.annotation.*;
import org.springframework.kafka.config.*;
import org.springframework.kafka.core.*;
import org.springframework.kafka.listener.*;
import org.springframework.kafka.requestreply.ReplyingKafkaTemplate;
import org.springframework.kafka.retrytopic.RetryTopicHeaders;
import org.springframework.kafka.support.TopicPartitionOffset;
import org.springframework.messaging.handler.annotation.*;
import org.springframework.scheduling.concurrent.ThreadPoolTaskScheduler;

/**
 * Spring Kafka as its users write it. It prints one line of tab-separated fields for each result.
 *
 * <p>`ask <brokers> <topic> <reply topic>`, `listen <brokers> <dead-letter topic> <retry topic>` or
 * `fail <brokers> <topic>`.
 */
public class Spring {
  static final Duration PATIENCE = Duration.ofSeconds(120);

  public static void main(String[] args) {
    try {
      if (args[0].equals("ask")) ask(args[1], args[2], args[3]);
      else if (args[0].equals("fail")) fail(args[1], args[2]);
      else listen(args[1], args[2], args[3]);
      System.exit(0);
    } catch (Exception failure) {
      failure.printStackTrace();
      System.exit(1);
    }
  }

  static void ask(String brokers, String topic, String replies) throws Exception {
    ask(brokers, topic, "any", new ContainerProperties(replies), true);
    ask(brokers, topic, "fixed", new ContainerProperties(new TopicPartitionOffset(replies, 2)), true);
    ask(brokers, topic, "zero", new ContainerProperties(new TopicPartitionOffset(replies, 0)), false);
  }

  static void ask(
      String brokers, String topic, String name, ContainerProperties replies, boolean binaryIds)
      throws Exception {
    var container = new KafkaMessageListenerContainer<>(consumers(brokers), replies);
    var template = new ReplyingKafkaTemplate<>(producers(brokers), container);
    template.setBinaryCorrelation(binaryIds);
    template.setSharedReplyTopic(true);
    template.start();
    var futures = new ArrayList<Future<ConsumerRecord<String, String>>>();
    for (int n = 0; n < 20; n++) {
      var request = new ProducerRecord<String, String>(topic, "{\"n\":" + n + "}");
      futures.add(template.sendAndReceive(request, PATIENCE));
    }
    for (var future : futures) print(name, future.get().partition(), future.get().value());
    template.stop();
  }

  public static class Listeners {
    final CountDownLatch heard = new CountDownLatch(2);

    @KafkaListener(topics = "${dead}")
    public void dead(
        @Payload String value,
        @Header(DLT_ORIGINAL_TOPIC) String topic,
        @Header(DLT_ORIGINAL_PARTITION) int partition,
        @Header(DLT_ORIGINAL_OFFSET) long offset,
        @Header(DLT_ORIGINAL_TIMESTAMP) long timestamp,
        @Header(DLT_ORIGINAL_CONSUMER_GROUP) String group,
        @Header(DELIVERY_ATTEMPT) int attempts,
        @Header(DLT_EXCEPTION_FQCN) String type,
        @Header(DLT_EXCEPTION_MESSAGE) String message,
        @Header(DLT_EXCEPTION_STACKTRACE) String trace) {
      var top = trace.lines().findFirst().get();
      print("dead", value, topic, partition, offset, timestamp, group, attempts, type, message, top);
      heard.countDown();
    }

    @KafkaListener(topics = "${retry}")
    public void retry(
        @Payload String value,
        @Header(ORIGINAL_TOPIC) String topic,
        @Header(ORIGINAL_PARTITION) int partition,
        @Header(ORIGINAL_OFFSET) long offset,
        @Header(ORIGINAL_TIMESTAMP) long timestamp,
        @Header(RetryTopicHeaders.DEFAULT_HEADER_ATTEMPTS) int attempt,
        @Header(EXCEPTION_FQCN) String type,
        @Header(EXCEPTION_MESSAGE) String message,
        @Header(RetryTopicHeaders.DEFAULT_HEADER_BACKOFF_TIMESTAMP) byte[] due) {
      print("retry", value, topic, partition, offset, timestamp, attempt, type, message, new BigInteger(due));
      heard.countDown();
    }
  }

  static void listen(String brokers, String dead, String retry) throws Exception {
    System.setProperty("dead", dead);
    System.setProperty("retry", retry);
    var listeners = new Listeners();
    start(brokers, Listeners.class, listeners);
    await(listeners.heard);
  }

  public static class Failing {
    final CountDownLatch givenUp = new CountDownLatch(1);

    @RetryableTopic(attempts = "3", backOff = @BackOff(delay = 50), autoCreateTopics = "false")
    @KafkaListener(topics = "${orders}", groupId = "${orders}-ledger")
    public void charge(String order) {
      throw new IllegalStateException("Card declined");
    }

    @DltHandler
    public void dead(String order) {
      givenUp.countDown();
    }
  }

  static void fail(String brokers, String topic) throws Exception {
    System.setProperty("orders", topic);
    var failing = new Failing();
    start(brokers, Failing.class, failing);
    await(failing.givenUp);
  }

  static <T> void start(String brokers, Class<T> type, T listeners) {
    var factory = new ConcurrentKafkaListenerContainerFactory<String, String>();
    factory.setConsumerFactory(consumers(brokers));
    var context = new AnnotationConfigApplicationContext();
    new KafkaBootstrapConfiguration().registerBeanDefinitions(null, context);
    context.registerBean("kafkaListenerContainerFactory", KafkaListenerContainerFactory.class, () -> factory);
    context.registerBean(KafkaTemplate.class, () -> new KafkaTemplate<>(producers(brokers)));
    context.registerBean(ThreadPoolTaskScheduler.class, ThreadPoolTaskScheduler::new);
    context.registerBean(type, () -> listeners);
    context.refresh();
  }

  static void await(CountDownLatch latch) throws Exception {
    if (!latch.await(PATIENCE.toSeconds(), TimeUnit.SECONDS)) throw new TimeoutException();
  }

  static ProducerFactory<String, String> producers(String brokers) {
    var text = new StringSerializer();
    return new DefaultKafkaProducerFactory<>(Map.of("bootstrap.servers", brokers), text, text);
  }

  static ConsumerFactory<String, String> consumers(String brokers) {
    var text = new StringDeserializer();
    var group = UUID.randomUUID().toString();
    return new DefaultKafkaConsumerFactory<>(
        Map.of("bootstrap.servers", brokers, "group.id", group, "auto.offset.reset", "earliest"),
        text,
        text);
  }

  static synchronized void print(Object... fields) {
    var line = new StringJoiner("\t", "", "\n");
    for (var field : fields) line.add(String.valueOf(field));
    System.out.writeBytes(line.toString().getBytes(UTF_8));
    System.out.flush();
  }
}
