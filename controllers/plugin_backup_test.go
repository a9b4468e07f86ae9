package controllers

import (
	"bufio"
	"os"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func TestPluginBacksUp(t *testing.T) {
	w := newBackupWorld(t, 4)
	sh := w.shell()
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	w.addTenant()
	w.grant("tenant", "codedvolume-edit", userNamespace)
	sh.run("kubectl coded backup list", "Namespace default has no backups")
	sh.run("kubectl coded backup list -A -o json", `"backups": \[\]`)
	sh.fail("kubectl coded backup create data --repository nope", "there is no BackupRepository nope")
	sh.fail("kubectl coded backup create data --as tenant", "give --repository")

	w.jobs.with(func() { w.jobs.paused = true })
	var complaint strings.Builder
	create := sh.command("kubectl-coded backup create data --name first")
	create.Stderr = &complaint
	output, err := create.StdoutPipe()
	w.must(err)
	w.must(create.Start())
	line, err := bufio.NewReader(output).ReadString('\n')
	w.must(err)
	w.contains(line, "backing up default/data as first")
	w.must(create.Process.Signal(os.Interrupt))
	if create.Wait() == nil {
		t.Error("an interrupted command succeeded")
	}
	w.contains(complaint.String(), "backup default/first goes on")
	sh.fail("kubectl coded backup verify first", "verify it once it is Completed")
	w.jobs.with(func() { w.jobs.paused = false })
	first := backupOfClaim(v.Name, "first")
	w.awaitBackup(first, v1alpha1.BackupCompleted, "Completed")

	// A tenant may not list repositories, and gets the one that its namespace has used.
	sh.run("kubectl coded backup create data --as tenant", `^Backup default/data-\d{8}-\d{4}-\w+ is complete. It holds 4Mi, and added .* to repository vault`)
	type summary struct {
		Name, Phase, Verification string
		DataBytes                 int64
	}
	if got := fromJSON[summary](sh, "kubectl coded backup create default/data -n kube-public --name third -o json"); got != (summary{"third", "Completed", "", dataBytes}) {
		t.Errorf("as JSON it is %+v", got)
	}
	sh.run("kubectl coded backup verify first --as tenant", "^Backup default/first is whole: all its 4Mi")
	sh.run("kubectl coded backup list data --as tenant", `^first default/data vault [-\d]+ [:\d]+ Completed 4Mi \S+ Passed\ndata-.* -\nthird `)
	sh.run("kubectl-coded __complete backup verify f", "^first$")
	sh.run("kubectl-coded __complete backup create data --as tenant --repository ''", "^vault$")

	chunks, _ := w.objects("data")
	for _, path := range chunks {
		w.must(os.Truncate(path, 1))
	}
	sh.fail("kubectl coded backup verify first", "backup default/first is damaged")
	sh.run("kubectl coded backup list -A", "^default/first default/data vault .* Failed - - Failed$", "^default/first: ")

	claim := w.pendingClaim("unbound", "other")
	sh.run("kubectl coded backup create unbound --name waits --wait=false", "backing up default/unbound as waits")
	sh.fail("kubectl coded backup create unbound --name late --timeout 1s", "stopped waiting .* backup default/late goes on")

	foreign := newPV(v)
	foreign.Name, foreign.Labels, foreign.Spec.CSI.Driver = "foreign", nil, "other.example.com"
	foreign.Spec.ClaimRef.Name, foreign.Spec.ClaimRef.UID = claim.Name, claim.UID
	w.must(api.Create(t.Context(), foreign))
	w.patch(claim, `{"spec":{"volumeName":%q}}`, foreign.Name)
	w.must(api.Status().Patch(t.Context(), claim, mergePatch(`{"status":{"phase":"Bound"}}`)))
	sh.fail("kubectl coded backup create unbound --name doomed", "error: backup default/doomed failed: .*another driver's")
}
