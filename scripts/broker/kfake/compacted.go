package main

import (
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Kafka refuses a batch for a compacted topic if a record has no key (LogValidator.validateKey).
// kfake stores it, so these hooks add the rule. kfake runs its hooks one at a time.
func requireKeysOnCompactedTopics(cluster *kfake.Cluster) {
	compacted := map[string]bool{}
	cluster.ControlKey(kmsg.CreateTopics.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		for _, topic := range request.(*kmsg.CreateTopicsRequest).Topics {
			if slices.ContainsFunc(topic.Configs, asksForCompaction) {
				compacted[topic.Topic] = true
			}
		}
		return nil, nil, false
	})
	cluster.ControlKey(kmsg.Produce.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		for _, topic := range request.(*kmsg.ProduceRequest).Topics {
			for _, partition := range topic.Partitions {
				if compacted[topic.Topic] && lacksKey(partition.Records) {
					cluster.Fault(kfake.Fault{
						Topic:      topic.Topic,
						Partitions: []int32{partition.Partition},
						When:       func(other kmsg.Request) bool { return other == request },
						Err:        kerr.InvalidRecord,
					})
				}
			}
		}
		return nil, nil, false
	})
}

func asksForCompaction(config kmsg.CreateTopicsRequestTopicConfig) bool {
	return config.Name == "cleanup.policy" && config.Value != nil && strings.Contains(*config.Value, "compact")
}

func lacksKey(batches []byte) bool {
	fetched := kmsg.FetchResponseTopicPartition{RecordBatches: batches}
	decoded, _ := kgo.ProcessFetchPartition(kgo.ProcessFetchPartitionOpts{}, &fetched, kgo.DefaultDecompressor(), nil)
	return slices.ContainsFunc(decoded.Records, func(record *kgo.Record) bool { return record.Key == nil })
}
