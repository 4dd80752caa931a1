"""The browser dashboard and its reports. It reads a store and never builds one."""
