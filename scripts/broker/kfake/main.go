// Starts kfake, franz-go's implementation of a Kafka cluster, on loopback. It prints the brokers'
// addresses as one line, and runs until its input ends, so it never outlives its parent.
package main

import (
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kversion"
)

func main() {
	release := flag.String("release", "", "accept only the API versions of this Kafka release, such as 2.4")
	flag.Parse()
	log.SetFlags(0)

	// The last three match the real broker of the other tests.
	options := []kfake.Opt{
		kfake.NumBrokers(3),
		kfake.DefaultNumPartitions(1),
		kfake.GroupMinSessionTimeout(time.Second),
		kfake.BrokerConfigs(map[string]string{"group.consumer.session.timeout.ms": "10000"}),
	}
	if *release != "" {
		versions := kversion.FromString(*release)
		if versions == nil {
			log.Fatalf("kfake knows no Kafka release %q.", *release)
		}
		options = append(options, kfake.MaxVersions(versions))
	}
	cluster, err := kfake.NewCluster(options...)
	if err != nil {
		log.Fatal(err)
	}
	requireKeysOnCompactedTopics(cluster)
	fmt.Println(strings.Join(cluster.ListenAddrs(), ","))
	_, _ = io.Copy(io.Discard, os.Stdin)
}
