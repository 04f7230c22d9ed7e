// The schema, as the steps that build it. A step is one idempotent statement, because CockroachDB
// commits each schema change by itself. Steps are only ever appended: a released one never changes.
import { sql, type Statement } from './sql.js';

export const MIGRATIONS: readonly Statement[] = [
  // `claimed` turns true once a cluster has stored the id too.
  sql`CREATE TABLE IF NOT EXISTS fleet (
    singleton BOOL PRIMARY KEY CHECK (singleton),
    id UUID NOT NULL,
    claimed BOOL NOT NULL
  )`,

  // `shrunk` means overcommitted: an administrator has cut capacity below what is in use. Every
  // reservation clears it, so that no reservation can leave a sled or a pool beyond its capacity.
  sql`CREATE TABLE IF NOT EXISTS sleds (
    id UUID PRIMARY KEY,
    object_uid UUID NOT NULL,
    name TEXT NOT NULL UNIQUE,
    version INT8 NOT NULL,
    address TEXT NOT NULL,
    labels JSONB NOT NULL,
    policy TEXT NOT NULL,
    deleting BOOL NOT NULL,
    capacity_override JSONB NOT NULL,
    capacity_reported JSONB,
    agent_id TEXT,
    driver TEXT,
    problem_kind TEXT,
    problem TEXT,
    cpus INT4 NOT NULL DEFAULT 0,
    memory_mib INT8 NOT NULL DEFAULT 0,
    vmm_overhead_mib INT4 NOT NULL DEFAULT 0,
    used_cpus INT4 NOT NULL DEFAULT 0 CHECK (used_cpus >= 0),
    used_memory_mib INT8 NOT NULL DEFAULT 0 CHECK (used_memory_mib >= 0),
    shrunk BOOL NOT NULL DEFAULT false,
    CONSTRAINT sled_within_capacity
      CHECK (shrunk OR (used_cpus <= cpus AND used_memory_mib <= memory_mib))
  )`,
  sql`CREATE TABLE IF NOT EXISTS pools (
    sled_id UUID NOT NULL REFERENCES sleds (id),
    name TEXT NOT NULL,
    size_mib INT8 NOT NULL,
    used_mib INT8 NOT NULL DEFAULT 0 CHECK (used_mib >= 0),
    shrunk BOOL NOT NULL DEFAULT false,
    PRIMARY KEY (sled_id, name),
    CONSTRAINT pool_within_capacity CHECK (shrunk OR used_mib <= size_mib)
  )`,

  sql`CREATE TABLE IF NOT EXISTS instances (
    id UUID PRIMARY KEY,
    namespace TEXT NOT NULL,
    name TEXT NOT NULL,
    version INT8 NOT NULL,
    generation INT8 NOT NULL,
    intent TEXT NOT NULL CHECK (intent IN ('run', 'stop', 'delete')),
    restart_generation INT8 NOT NULL,
    start_requested BOOL NOT NULL,
    restarts INT4 NOT NULL DEFAULT 0,
    last_restart TIMESTAMPTZ,
    last_exit JSONB,
    lock_holder UUID,
    lock_generation INT8 NOT NULL DEFAULT 0,
    lock_expires TIMESTAMPTZ
  )`,
  // The deletion watermark: the newest resource version at which an Instance was seen deleted. See
  // `recordIntents`.
  sql`CREATE TABLE IF NOT EXISTS deletion_mark (
    singleton BOOL PRIMARY KEY CHECK (singleton),
    resource_version DECIMAL(39, 0) NOT NULL
  )`,

  // A row is a reservation. Deleting the row releases it, so a release can happen only once.
  sql`CREATE TABLE IF NOT EXISTS vmms (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL REFERENCES instances (id),
    sled_id UUID NOT NULL REFERENCES sleds (id),
    cpus INT4 NOT NULL CHECK (cpus > 0),
    memory_mib INT8 NOT NULL CHECK (memory_mib > 0),
    state TEXT NOT NULL,
    generation INT8 NOT NULL,
    progress TEXT,
    config JSONB NOT NULL
  )`,
  sql`CREATE UNIQUE INDEX IF NOT EXISTS one_vmm_per_instance ON vmms (instance_id)`,
  sql`CREATE INDEX IF NOT EXISTS vmms_by_sled ON vmms (sled_id)`,
  // Abandoned VMMs. They are stopped if their host returns.
  sql`CREATE TABLE IF NOT EXISTS write_offs (
    vmm_id UUID PRIMARY KEY,
    sled_name TEXT NOT NULL
  )`,

  // A retained disk (state `kept`) has outlived its instance. A Local disk without a sled was lost
  // with an expunged one. A Shared disk never has a sled, and its `pool` is the id of its store.
  // `spared` protects a disk that a restore of the cluster dropped from its spec without consent.
  sql`CREATE TABLE IF NOT EXISTS disks (
    id UUID PRIMARY KEY,
    instance_id UUID REFERENCES instances (id),
    owner TEXT NOT NULL,
    name TEXT NOT NULL,
    state TEXT NOT NULL CHECK (state IN ('attached', 'discarded', 'kept')),
    size_mib INT8 NOT NULL CHECK (size_mib > 0),
    sled_id UUID,
    sled_name TEXT NOT NULL,
    pool TEXT NOT NULL,
    shared BOOL NOT NULL DEFAULT false,
    used BOOL NOT NULL DEFAULT false,
    spared BOOL NOT NULL DEFAULT false,
    FOREIGN KEY (sled_id, pool) REFERENCES pools (sled_id, name),
    CONSTRAINT disk_owned_or_kept CHECK ((instance_id IS NULL) = (state = 'kept'))
  )`,
  sql`CREATE UNIQUE INDEX IF NOT EXISTS one_disk_per_name ON disks (instance_id, name)
    WHERE state = 'attached'`,
  sql`CREATE INDEX IF NOT EXISTS disks_by_instance ON disks (instance_id)`,
  sql`CREATE INDEX IF NOT EXISTS disks_by_pool ON disks (sled_id, pool)`,

  // `spec` is the last spec that overlapped no other subnet. `overlap` says why a newer one waits.
  sql`CREATE TABLE IF NOT EXISTS subnets (
    id UUID PRIMARY KEY,
    namespace TEXT NOT NULL,
    name TEXT NOT NULL,
    generation INT8 NOT NULL,
    spec JSONB,
    families JSONB NOT NULL,
    network JSONB,
    bridge TEXT,
    vni INT4 UNIQUE,
    overlap TEXT,
    deleting BOOL NOT NULL DEFAULT false,
    ipv4_allocated INT8 NOT NULL DEFAULT 0 CHECK (ipv4_allocated >= 0),
    ipv4_available DECIMAL(39, 0) NOT NULL DEFAULT 0 CHECK (ipv4_available >= 0),
    ipv6_allocated INT8 NOT NULL DEFAULT 0 CHECK (ipv6_allocated >= 0),
    ipv6_available DECIMAL(39, 0) NOT NULL DEFAULT 0 CHECK (ipv6_available >= 0)
  )`,
  sql`CREATE INDEX IF NOT EXISTS subnets_by_namespace ON subnets (namespace)`,
  // Keyed by the last address, so that taking the lowest one updates a row in place.
  sql`CREATE TABLE IF NOT EXISTS free_ranges (
    subnet_id UUID NOT NULL REFERENCES subnets (id),
    ip_family TEXT NOT NULL,
    first_address DECIMAL(39, 0) NOT NULL,
    last_address DECIMAL(39, 0) NOT NULL,
    PRIMARY KEY (subnet_id, ip_family, last_address),
    CHECK (first_address <= last_address)
  )`,
  // Addresses are in canonical spelling, so equal addresses are equal text.
  sql`CREATE TABLE IF NOT EXISTS interfaces (
    instance_id UUID NOT NULL REFERENCES instances (id),
    slot INT4 NOT NULL,
    subnet_id UUID NOT NULL REFERENCES subnets (id),
    mac TEXT NOT NULL,
    ipv4 TEXT,
    ipv6 TEXT,
    PRIMARY KEY (instance_id, slot),
    CONSTRAINT one_owner_per_mac UNIQUE (mac),
    CONSTRAINT one_owner_per_ipv4 UNIQUE (subnet_id, ipv4),
    CONSTRAINT one_owner_per_ipv6 UNIQUE (subnet_id, ipv6),
    CHECK (ipv4 IS NOT NULL OR ipv6 IS NOT NULL)
  )`,

  // Instances join groups by name, whether or not the group exists yet. So when a group appears,
  // the members that already run count at once. Neither table holds an allocation.
  sql`CREATE TABLE IF NOT EXISTS affinity_groups (
    namespace TEXT NOT NULL,
    name TEXT NOT NULL,
    revision UUID NOT NULL,
    spec JSONB NOT NULL,
    PRIMARY KEY (namespace, name)
  )`,
  sql`CREATE TABLE IF NOT EXISTS group_members (
    instance_id UUID NOT NULL REFERENCES instances (id),
    namespace TEXT NOT NULL,
    group_name TEXT NOT NULL,
    PRIMARY KEY (instance_id, group_name)
  )`,
  sql`CREATE INDEX IF NOT EXISTS members_by_group ON group_members (namespace, group_name)`,

  // While its guest migrates, an instance has an `incoming` VMM beside its `active` one. Whichever
  // is left without the guest is retired (`spent`). `details` holds the rest of the last report.
  sql`ALTER TABLE vmms
    ADD COLUMN IF NOT EXISTS role TEXT NOT NULL DEFAULT 'active',
    ADD COLUMN IF NOT EXISTS moved_from TEXT,
    ADD COLUMN IF NOT EXISTS details JSONB,
    ADD COLUMN IF NOT EXISTS written_off BOOL`,
  sql`CREATE UNIQUE INDEX IF NOT EXISTS one_vmm_per_role ON vmms (instance_id, role)
    WHERE role <> 'spent'`,
  sql`CREATE INDEX IF NOT EXISTS vmms_by_instance ON vmms (instance_id)`,
  sql`DROP INDEX IF EXISTS one_vmm_per_instance CASCADE`,
  sql`ALTER TABLE instances ADD COLUMN IF NOT EXISTS failed_moves JSONB`,

  sql`ALTER TABLE sleds
    ADD COLUMN IF NOT EXISTS node_unread BOOL DEFAULT true,
    ADD COLUMN IF NOT EXISTS cordoned BOOL,
    ADD COLUMN IF NOT EXISTS fenced BOOL,
    ADD COLUMN IF NOT EXISTS marks JSONB,
    ADD COLUMN IF NOT EXISTS disproved_marks JSONB`,
  // A sled stays fenced until each of its abandoned VMMs is proven gone.
  sql`ALTER TABLE write_offs ADD COLUMN IF NOT EXISTS sled_id UUID`,

  // The default is for the instances that exist, and for any that an older operator still records.
  sql`ALTER TABLE instances ADD COLUMN IF NOT EXISTS hardware_version INT4 NOT NULL DEFAULT 1`,

  // The generation and the digest of the desired state that was last given out for each sled.
  sql`ALTER TABLE sleds
    ADD COLUMN IF NOT EXISTS config_generation INT8 NOT NULL DEFAULT 0,
    ADD COLUMN IF NOT EXISTS config_digest TEXT`,

  // The last value that spec.restartedAt had.
  sql`ALTER TABLE instances ADD COLUMN IF NOT EXISTS restarted_at TEXT`,

  // The addresses that a restart holds for the next VMM. See `writeInterfaces`.
  sql`ALTER TABLE interfaces
    ADD COLUMN IF NOT EXISTS next_only BOOL,
    ADD COLUMN IF NOT EXISTS next_list JSONB`,

  // A namespace's usage has no counter. It is summed through the two indexes.
  sql`CREATE TABLE IF NOT EXISTS quotas (
    namespace TEXT NOT NULL,
    name TEXT NOT NULL,
    revision UUID NOT NULL,
    spec JSONB NOT NULL,
    PRIMARY KEY (namespace, name)
  )`,
  sql`CREATE INDEX IF NOT EXISTS instances_by_namespace ON instances (namespace)`,
  sql`CREATE INDEX IF NOT EXISTS disks_by_namespace ON disks (split_part(owner, '/', 1))`,

  // The first resource version at which the object was seen. It orders instances of one second.
  sql`ALTER TABLE instances ADD COLUMN IF NOT EXISTS arrival INT8`,

  // Room that is kept for an instance's next VMM. `cpus` and `memory_mib` are what the sled's counters
  // are charged beyond the instance's VMM there. A hold that a restart has prepared has a `config`.
  sql`CREATE TABLE IF NOT EXISTS holds (
    instance_id UUID PRIMARY KEY REFERENCES instances (id),
    id UUID NOT NULL,
    sled_id UUID NOT NULL REFERENCES sleds (id),
    guest_cpus INT4 NOT NULL,
    guest_memory_mib INT8 NOT NULL,
    needed_mib INT8 NOT NULL,
    cpus INT4 NOT NULL DEFAULT 0 CHECK (cpus >= 0),
    memory_mib INT8 NOT NULL DEFAULT 0 CHECK (memory_mib >= 0),
    generation INT8,
    config JSONB
  )`,
  sql`CREATE INDEX IF NOT EXISTS holds_by_sled ON holds (sled_id)`,
  // A `held` row is no disk, but the space in one pool or store that a hold keeps for new disks and
  // for growth. `first_vmm` is the VMM for which a disk was made. `DiskRecord` explains the others.
  sql`ALTER TABLE disks
    ADD COLUMN IF NOT EXISTS held BOOL,
    ADD COLUMN IF NOT EXISTS first_vmm UUID,
    ADD COLUMN IF NOT EXISTS discardable BOOL,
    ADD COLUMN IF NOT EXISTS dropped BOOL,
    ADD COLUMN IF NOT EXISTS image_sum TEXT`,
  sql`CREATE INDEX IF NOT EXISTS disks_by_owner ON disks (owner)`,
  sql`ALTER TABLE vmms ADD COLUMN IF NOT EXISTS placed_for JSONB`,
  sql`ALTER TABLE instances
    ADD COLUMN IF NOT EXISTS started_spec JSONB,
    ADD COLUMN IF NOT EXISTS failed_starts JSONB,
    ADD COLUMN IF NOT EXISTS last_run JSONB`,

  // See `lostGuest` in the instance's record.
  sql`ALTER TABLE instances ADD COLUMN IF NOT EXISTS lost_guest JSONB`,

  // Rows of abandoned VMMs expire. See `expireAbandonedVmms`.
  sql`ALTER TABLE write_offs ADD COLUMN IF NOT EXISTS abandoned_at TIMESTAMPTZ NOT NULL DEFAULT now()`,

  sql`ALTER TABLE instances ADD COLUMN IF NOT EXISTS former_interfaces JSONB`,
  // `blocked_by` is the subnet that `overlap` tells of. For the other columns, see `findOverlap`.
  sql`ALTER TABLE subnets
    ADD COLUMN IF NOT EXISTS blocked_by UUID,
    ADD COLUMN IF NOT EXISTS indexed_spec JSONB NOT NULL DEFAULT '{}',
    ADD COLUMN IF NOT EXISTS overlap_scope TEXT,
    ADD COLUMN IF NOT EXISTS ipv4_last DECIMAL(39, 0),
    ADD COLUMN IF NOT EXISTS ipv6_last DECIMAL(39, 0)`,
  sql`CREATE INDEX IF NOT EXISTS subnets_by_ipv4 ON subnets (overlap_scope, ipv4_last)`,
  sql`CREATE INDEX IF NOT EXISTS subnets_by_ipv6 ON subnets (overlap_scope, ipv6_last)`,
  sql`CREATE INDEX IF NOT EXISTS subnets_to_index ON subnets (namespace) WHERE spec <> indexed_spec`,

  // See `needsDigest`.
  sql`ALTER TABLE holds ADD COLUMN IF NOT EXISTS needs TEXT`,
  sql`ALTER TABLE instances ADD COLUMN IF NOT EXISTS user_data_warning TEXT`,

  // See `HostRestarts`.
  sql`ALTER TABLE instances ADD COLUMN IF NOT EXISTS host_restarts JSONB`,

  // `SledRecord` explains these.
  sql`ALTER TABLE sleds
    ADD COLUMN IF NOT EXISTS node_draining BOOL,
    ADD COLUMN IF NOT EXISTS bmc_settings JSONB,
    ADD COLUMN IF NOT EXISTS bmc JSONB,
    ADD COLUMN IF NOT EXISTS outage JSONB`,
  // The last request to power off each sled's host. It counts against the limit even if the Sled goes.
  sql`CREATE TABLE IF NOT EXISTS power_offs (
    sled_name TEXT PRIMARY KEY,
    requested_at TIMESTAMPTZ NOT NULL
  )`,
];

/**
 * Undoes every step, for `sledyard doctor --database`. List a new table before those that it refers to.
 * There is no CASCADE, so the statement fails rather than drop what somebody built on the tables.
 */
export const DROP_ALL = sql`
  DROP TABLE IF EXISTS holds, group_members, affinity_groups, interfaces, free_ranges, subnets, disks,
    write_offs, vmms, deletion_mark, instances, pools, sleds, power_offs, quotas, fleet, schema_state`;
