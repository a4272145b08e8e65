// npm run test:tools: installs the pinned programs that tests drive, outside the checkout, and prints where those from
// conda-forge are. Tests cannot do this themselves, because their network namespace has no route out.
import { installClients } from "../test/support/clients.ts";
import { installPrograms, PROGRAMS_DIR } from "../test/support/services/programs.ts";

try {
  installPrograms();
  installClients();
  console.log(PROGRAMS_DIR);
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exit(1);
}
