package controllers

import (
	"fmt"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
)

func TestPluginShowsTheBusiestVolumes(t *testing.T) {
	w := newWorld(t, 4)
	sh := w.shell()
	busy, unseen := w.create(newVolume("busy", 2, 2)), w.create(newVolume("unseen", 2, 2))
	sh.run("kubectl coded top", "No volume of namespace default is in use")
	w.attach(busy, "n0")
	w.attach(unseen, "n1")
	w.stopManager()
	_, device, stop := sh.startEngineProcess(busy)
	defer stop()
	w.standStill()
	var plugins appsv1.DaemonSet
	w.get(operatorNamespace, "codedvolume-csi-node", &plugins)
	w.runTemplate(plugins.Spec.Template, "csi-node-0", "n0")
	sh.serveExec("n0", fmt.Sprintf("nsenter --target %d --mount ", sh.enginePID))

	writer := sh.command("fio --name=writer --rw=randwrite --bs=8k --direct=1 --rate_iops=200 --time_based --runtime=80 --thread --filename=" + device)
	w.must(writer.Start())
	defer func() {
		w.must(writer.Process.Kill())
		_ = writer.Wait()
	}()
	type volume struct {
		Claim, Node                                            string
		WritesPerSecond, WrittenBytesPerSecond, ReadsPerSecond float64
	}
	var top struct{ Volumes, Unmeasured []volume }
	w.eventually("the writes to show", func() bool {
		top = fromJSON[struct{ Volumes, Unmeasured []volume }](sh, "kubectl coded top -A --interval 300ms -o json")
		return len(top.Volumes) == 1 && top.Volumes[0].WritesPerSecond > 50
	})
	// The kernel counts a request's bytes a moment before the request.
	if v := top.Volumes[0]; v.Claim != "default/busy" || v.Node != "n0" || v.ReadsPerSecond != 0 ||
		v.WrittenBytesPerSecond/v.WritesPerSecond < 7<<10 || v.WrittenBytesPerSecond/v.WritesPerSecond > 9<<10 {
		t.Errorf("writes of 8 KiB show as %+v", v)
	}
	w.patch(busy, `{"spec":{"limits":{"iops":500,"bytesPerSecond":"10Mi"}}}`)
	sh.run("kubectl coded top --interval 100ms --sort-by iops", `^default/busy n0 0 \d+ 0 .* 500 IOPS, 10Mi/s$`,
		"^default/unseen: not measured: its node has no csi-node pod")
	sh.fail("kubectl coded top --interval 1h", "use 100ms to 30s")
}
