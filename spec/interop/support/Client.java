import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.*;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.*;
import org.apache.kafka.clients.consumer.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.*;

/** Kafka's own client as a foreign one. foreign-client.ts describes the arguments and the lines. */
public class Client {
  public static void main(String[] args) throws Exception {
    var config = new Properties();
    for (var setting : Arrays.copyOfRange(args, 2, args.length)) {
      var pair = setting.split("=", 2);
      config.put(pair[0], pair[1]);
    }
    if (args[0].equals("write")) write(args[1], config);
    else if (args[0].equals("join")) join(args[1], config);
    else read(args[1], config);
  }

  static void write(String topic, Properties config) throws Exception {
    var bytes = new ByteArraySerializer();
    var input = new BufferedReader(new InputStreamReader(System.in, UTF_8));
    var sends = new ArrayList<Future<RecordMetadata>>();
    var transactional = config.containsKey("transactional.id");
    var inTransaction = false;
    try (var producer = new KafkaProducer<>(config, bytes, bytes)) {
      if (transactional) producer.initTransactions();
      for (String line; (line = input.readLine()) != null; ) {
        var words = line.split(" ");
        if (words.length == 1) {
          producer.flush();
          if (line.equals("commit")) producer.commitTransaction();
          if (line.equals("abort")) producer.abortTransaction();
          inTransaction &= line.equals("flush");
          continue;
        }
        if (transactional && !inTransaction) producer.beginTransaction();
        inTransaction = transactional;
        var timestamp = Long.valueOf(words[0]);
        var record = new ProducerRecord<>(topic, 0, timestamp, decode(words[1]), decode(words[2]));
        for (int i = 3; i < words.length; i += 2) {
          record.headers().add(new String(decode(words[i]), UTF_8), decode(words[i + 1]));
        }
        sends.add(producer.send(record));
      }
    }
    for (var send : sends) send.get();
  }

  static void read(String topic, Properties config) {
    var bytes = new ByteArrayDeserializer();
    var partition = new TopicPartition(topic, 0);
    try (var consumer = new KafkaConsumer<>(config, bytes, bytes)) {
      consumer.assign(List.of(partition));
      consumer.seekToBeginning(List.of(partition));
      long end = consumer.endOffsets(List.of(partition)).get(partition);
      while (consumer.position(partition) < end) {
        for (var record : consumer.poll(Duration.ofMillis(100))) {
          var line = new StringJoiner(" ").add(record.offset() + " " + record.timestamp());
          line.add(encode(record.key())).add(encode(record.value()));
          for (var header : record.headers()) {
            line.add(encode(header.key().getBytes(UTF_8))).add(encode(header.value()));
          }
          System.out.println(line);
        }
      }
    }
  }

  static void join(String topic, Properties config) throws Exception {
    var text = new StringDeserializer();
    var input = new FutureTask<>(System.in::read);
    var waiter = new Thread(input);
    waiter.setDaemon(true);
    waiter.start();
    try (var consumer = new KafkaConsumer<>(config, text, text)) {
      var done = new HashMap<TopicPartition, OffsetAndMetadata>();
      consumer.subscribe(List.of(topic), new ConsumerRebalanceListener() {
        public void onPartitionsAssigned(Collection<TopicPartition> partitions) {}

        public void onPartitionsRevoked(Collection<TopicPartition> partitions) {
          consumer.commitSync(done);
          done.clear();
        }
      });
      while (!input.isDone()) {
        for (var record : consumer.poll(Duration.ofMillis(100))) {
          long start = System.currentTimeMillis();
          Thread.sleep(10);
          System.out.println(record.value() + " " + start + " " + System.currentTimeMillis());
          var next = new OffsetAndMetadata(record.offset() + 1);
          done.put(new TopicPartition(topic, record.partition()), next);
        }
      }
    }
  }

  static byte[] decode(String word) {
    return word.equals("-") ? null : Base64.getDecoder().decode(word.substring(1));
  }

  static String encode(byte[] data) {
    return data == null ? "-" : "b" + Base64.getEncoder().encodeToString(data);
  }
}
