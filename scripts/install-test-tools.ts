// npm run test:tools: installs the pinned programs that tests drive, outside the checkout, and prints where those from
// conda-forge are. Tests cannot do this themselves, because their network namespace has no route out.

import { installClients } from "../test/support/clients.ts";
import { installFullDebian } from "../test/support/services/full-debian.ts";
import { allToEnd } from "../test/support/services/processes.ts";
import { installPrograms, PROGRAMS_DIR } from "../test/support/services/programs.ts";

try {
  await allToEnd([installPrograms(), installClients(), ...(process.getuid?.() === 0 ? [installFullDebian()] : [])]);
  console.log(PROGRAMS_DIR);
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exit(1);
}
