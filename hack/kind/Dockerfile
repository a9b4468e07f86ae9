ARG BASE
FROM $BASE
COPY . /
# The masked units would reach past the container, to the host's consoles, kernel settings and disks.
RUN systemctl enable containerd kubelet \
 && systemctl set-default multi-user.target \
 && systemctl mask getty.target getty-static.service console-getty.service systemd-logind.service \
      systemd-binfmt.service proc-sys-fs-binfmt_misc.automount systemd-sysctl.service systemd-modules-load.service \
      systemd-pstore.service fstrim.timer e2scrub_all.timer e2scrub_reap.service apt-daily.timer apt-daily-upgrade.timer \
 && echo ReadKMsg=no >>/etc/systemd/journald.conf \
 && mkdir -p /etc/kubernetes/manifests /etc/cni/net.d
ENV container=docker
STOPSIGNAL SIGRTMIN+3
ENTRYPOINT ["/usr/local/bin/entrypoint"]
