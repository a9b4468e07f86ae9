package controllers

import (
	"bytes"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

func TestUpgradeRollsAgentsBeforeEngines(t *testing.T) {
	w := newWatchedWorld(t, 4, func(*world) {}, "n0")
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	engine := w.enginePod(v)
	upgraded := func() (count int) {
		var pods corev1.PodList
		w.must(api.List(t.Context(), &pods, client.MatchingLabels{componentLabel: agentComponent}))
		for _, pod := range pods.Items {
			if pod.Spec.Containers[0].Image == "codedvolume:2" {
				count++
			}
		}
		return count
	}

	w.stopManager()
	w.kubelet.setPaused(true)
	w.options.Pods.Image = "codedvolume:2"
	w.startManager()
	w.eventually("the first agent", func() bool { return upgraded() == 1 })
	w.write(log, 0)
	w.consistently("an agent that does not start stops the roll", func() bool { return upgraded() == 1 })

	w.kubelet.setRepairRate(16 << 10)
	w.kubelet.setPaused(false)
	w.awaitPhase(v, v1alpha1.PhaseRepairing)
	w.consistently("an agent that is catching up stops the roll", func() bool { return upgraded() == 1 })
	w.awaitUpgrade(v, policy.AgentsUpgrading)

	w.kubelet.setRepairRate(0)
	w.must(api.Delete(t.Context(), w.agentPod("n0")))
	w.eventually("every agent", func() bool {
		w.write(log, 1)
		return upgraded() == 4
	})
	w.awaitAgents()
	w.verify(log, 0, 1)
	w.awaitUpgrade(v, policy.Upgrading)
	if !w.exists(engine) {
		t.Error("the engine was restarted")
	}
}

func TestCertificatesAreRenewed(t *testing.T) {
	w := newWorld(t, 1)
	var ca, secret corev1.Secret
	w.get(operatorNamespace, authoritySecret, &ca)
	authority, err := pki.ParseAuthority(ca.Data[pki.CertFile], ca.Data[pki.KeyFile])
	w.must(err)
	brief, err := authority.Issue(pki.Identity{Role: pki.RoleAgent}, time.Second)
	w.must(err)

	w.stopManager()
	pod := w.agentPod("n0")
	w.get(operatorNamespace, agentSecret, &secret)
	secret.Data[pki.CertFile], secret.Data[pki.KeyFile] = brief.Cert, brief.Key
	w.must(api.Update(t.Context(), &secret))
	w.startManager()
	w.eventually("a new certificate", func() bool {
		w.get(operatorNamespace, agentSecret, &secret)
		return !bytes.Equal(secret.Data[pki.CertFile], brief.Cert)
	})
	if !bytes.Equal(secret.Data[pki.CAFile], brief.CA) || !w.exists(pod) {
		t.Error("the authority changed, or the agent was restarted")
	}
}
