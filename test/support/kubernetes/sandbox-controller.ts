// A stand-in for agent-sandbox's controller, in one namespace. Like the real one, it keeps a pod with the Sandbox's name
// unless that is suspended, and a claim named TEMPLATE-SANDBOX for each claim template. The Sandbox owns both.
import { setTimeout as sleep } from "node:timers/promises";
import type { adminOf } from "./admin.ts";

type Admin = ReturnType<typeof adminOf>;

async function reconcile(admin: Admin, { apiVersion, metadata: { name, uid }, spec }): Promise<void> {
  const ownerReferences = [{ apiVersion, kind: "Sandbox", name, uid, controller: true }];
  const pod = await admin.get("Pod", name);
  if (spec.operatingMode === "Suspended") {
    if (pod && !pod.metadata.deletionTimestamp) await admin.remove("Pod", name);
    return;
  }
  if (pod) return;
  const volumes = [...(spec.podTemplate.spec.volumes ?? [])];
  for (const claim of spec.volumeClaimTemplates ?? []) {
    const claimName = `${claim.metadata.name}-${name}`;
    volumes.push({ name: claim.metadata.name, persistentVolumeClaim: { claimName } });
    if (await admin.get("PersistentVolumeClaim", claimName)) continue;
    await admin.create({
      kind: "PersistentVolumeClaim",
      metadata: { name: claimName, ownerReferences },
      spec: claim.spec,
    });
  }
  const metadata = { ...spec.podTemplate.metadata, name, ownerReferences };
  await admin.create({ kind: "Pod", metadata, spec: { ...spec.podTemplate.spec, volumes } });
}

/** Returns the function that stops it. */
export function startSandboxController(admin: Admin): () => Promise<void> {
  let isStopped = false;
  const loop = (async () => {
    for (; !isStopped; await sleep(300)) {
      // As with any controller, a step that fails is tried again.
      for (const sandbox of await admin.list("Sandbox")) await reconcile(admin, sandbox).catch(() => {});
    }
  })();
  return () => {
    isStopped = true;
    return loop;
  };
}
