/* The XDP program that an interface already has. */

#include <stdbool.h>
#include <string.h>
#include <unistd.h>

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

/* Detaches the interface's program if it has this name. Returns whether it is now without one. */
bool h2c_xdp_clear(int interface, const char *name)
{
	struct bpf_prog_info info = {0};
	__u32 id = 0, len = sizeof info;
	if (bpf_xdp_query_id(interface, 0, &id) < 0 || id == 0)
		return id == 0;
	int program = bpf_prog_get_fd_by_id(id);
	if (program < 0)
		return false;
	bool is_ours = bpf_obj_get_info_by_fd(program, &info, &len) == 0 && strcmp(info.name, name) == 0;
	close(program);
	return is_ours && bpf_xdp_detach(interface, 0, NULL) == 0;
}
